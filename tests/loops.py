"""Small controlled plants, as tables."""

from pathlib import Path

from pharmaflow.case.files import Origin
from pharmaflow.case.validation import validate_case
from pharmaflow.scenarios.run import simulate

KG_H = 1 / 3600
PROFILE = {
    "drive": ["20 %", "40 %", "60 %", "70 %", "100 %"],
    "rate": ["0 g/h", "40 g/h", "100 g/h", "110 g/h", "110 g/h"],
}
VOLUMETRIC = {"type": "volumetric-feeder", "component": "api", "drive": "45 %", "profile": PROFILE, "to": "blender"}


def case(units, controllers=None, events=(), duration=400, changes=None, **run):
    table = {
        "run": {"duration": f"{duration} s", "step": "1 s", **run},
        "units": units,
        "controllers": controllers or {},
        "events": [{"at": f"{at} s", "set": values} for at, values in events],
    }
    return validate_case(table, Origin("loop.toml", Path()), changes or {})


def given(table):
    return {key: value for key, value in table.items() if value is not None}


def flow_loop(events=(), duration=400, rtd=None, units=None, start="steady", **keys):
    """A linear plant of gain 1: the flow out of one stirred tank of 20 s, at 10 kg/h."""
    plant = {
        "api": {"type": "feeder", "component": "api", "rate": "10 kg/h", "to": "blender"},
        "blender": {"type": "blender", "rtd": rtd or {"mean": "20 s", "n": 1}},
    }
    loop = {"type": "pid", "measure": "blender.flow", "manipulate": "api.rate", "setpoint": "10 kg/h", "gain": 1}
    return case(plant | (units or {}), {"qc": given(loop | keys)}, events, duration, start=start)


def blend_loop(events=(), duration=600, rtd=None, units=None, start="steady", **keys):
    """15 % of API in 0.3 kg/h of excipient."""
    plant = {
        "api": {"type": "feeder", "component": "api", "rate": f"{0.3 * 15 / 85} kg/h", "to": "blender"},
        "mcc": {"type": "feeder", "component": "mcc", "rate": "0.3 kg/h", "to": "blender"},
        "blender": {"type": "blender", "rtd": rtd or {"mean": "40 s", "n": 2, "delay": "20 s"}},
    }
    loop = {
        "type": "pid",
        "measure": "blender.fraction.api",
        "manipulate": "api.rate",
        "setpoint": "15 %",
        "gain": "0.001 kg/h/%",
        "integral_time": "30 s",
    }
    return case(plant | (units or {}), {"qc": given(loop | keys)}, events, duration, start=start)


class Solved:
    """A run whose tags are indexed by the second."""

    def __init__(self, description):
        self.run = simulate(description)
        self.time, self.warnings = self.run.trajectory.time[self.run.rows], " ".join(self.run.warnings)

    def __getitem__(self, tag):
        return self.run.trajectory[tag][self.run.rows]

    def metric(self, name):
        return self.run.metric(name).value
