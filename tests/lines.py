"""Small lines, and the closed forms that they are held to."""

import numpy as np
import pytest
from scipy.special import gammainc

from pharmaflow.api import Case
from pharmaflow.case.files import Origin
from pharmaflow.case.validation import validate_case

both_routes = pytest.mark.parametrize("route", ["convolve", "integrate"])


def feeder(component, rate, to="blender", **more):
    return {"type": "feeder", "component": component, "rate": f"{rate} kg/h", **({"to": to} if to else {}), **more}


def blender(rtd, **more):
    return {"type": "blender", "rtd": rtd, **more}


def described(units, duration="600 s", step="1 s", start="steady", **tables):
    """3 kg/h of API and 27 kg/h of filler go to "blender", unless `units` says otherwise. None removes a unit."""
    units = {"api": feeder("api", 3), "filler": feeder("filler", 27), **units}
    run = {"duration": duration, "step": step, "start": start}
    table = {"run": run, "units": {name: unit for name, unit in units.items() if unit}, **tables}
    return validate_case(table, Origin("line.toml"), {})


def line(units, **more):
    return Case(described(units, **more))


def rates(at, **values):
    return {"at": f"{at} s", "set": {f"{name}.rate": f"{rate} kg/h" for name, rate in values.items()}}


def doubled(at=100):
    """The API goes from 10 to 20 % at the same throughput."""
    return [rates(at, api=6, filler=24)]


def step_response(t, mean, n, delay=0.0):
    return gammainc(n, np.maximum(np.asarray(t) - delay, 0) * n / (mean - delay))


def columns(result):
    """A result's table by tag, in the units shown, with the time as "t"."""
    return {"t" if name == "time [s]" else name.split(" [")[0]: v.to_numpy() for name, v in result.table.items()}
