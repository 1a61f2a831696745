"""Small tablet lines: 30 kg/h of a blend with 10 % of API, into the unit named "unit"."""

import numpy as np

import pharmaflow as pf
from pharmaflow.case.catalogue import find_type

FLOW = 30 / 3600
PRESS = {"type": "tablet-press", "component": "api", "label_claim": "50 mg", "tablet_mass": "500 mg"}
TURRET = {"stations": 20, "turret_speed": "50 rpm"}
DRYER = {
    "type": "segmented-dryer",
    "cells": 6,
    "fill_time": "180 s",
    "residence_time": "900 s",
    "discharge_time": "30 s",
}
BLENDER = {"type": "batch-blender", "batch_mass": "1.5 kg", "blend_time": "60 s", "discharge_time": "30 s"}
DOUBLED = {"api.rate": "6 kg/h", "filler.rate": "24 kg/h"}


def tablet_line(units, events=(), duration="1500 s", step="1 s", start="steady", components=None, **tables):
    feeders = {
        name: {"type": "feeder", "component": name, "rate": rate, "to": "unit"}
        for name, rate in (("api", "3 kg/h"), ("filler", "27 kg/h"))
    }
    plant = pf.Flowsheet(components=components or {})
    for name in {**feeders, **units}:
        keys = feeders.get(name, {}) | units.get(name, {})
        plant.add(name, find_type(keys.pop("type"), controllers=name in ("lc", "pid"))(**keys))
    for event in events:
        plant.event(**event)
    return plant.case(duration, step, start=start, **tables)


def solved(case):
    """Run a case, whose mass must close."""
    result = case.run()
    assert abs(result.summary["balance_error"]) < 1e-6
    return result


def at(result, tag, *times):
    return result[tag].loc[list(times)].to_numpy()


def sampled(result, tag):
    return np.asarray(result[tag].index), result[tag].to_numpy()
