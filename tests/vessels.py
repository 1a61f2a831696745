"""Small plants of liquids. Volumes are in litres and times in hours, with 1 kg to the litre."""

import numpy as np

from pharmaflow.case.files import Origin
from pharmaflow.case.validation import validate_case
from pharmaflow.scenarios.run import simulate

LITRE, HOUR = 1e-3, 3600.0
FLOW = LITRE / HOUR


def liquid(component, rate, to="tank", **more):
    what = {"composition": component} if isinstance(component, dict) else {"component": component}
    return {"type": "feeder", **what, "rate": f"{rate} kg/h", "phase": "liquid", "to": to, **more}


def tank(**keys):
    return {"type": "tank", **keys}


def event(hours, **values):
    return {"at": f"{hours} h", "set": {path.replace("__", "."): value for path, value in values.items()}}


def plant(units, hours=12, step="1 min", start="steady", components=None, **tables):
    """0.5 kg/h of water goes to "tank", unless `units` says otherwise. None removes a unit."""
    units = {name: unit for name, unit in {"water": liquid("water", 0.5), **units}.items() if unit}
    names = {name for u in units.values() for name in u.get("composition", [u.get("component")]) if name}
    usual = {name: {"density": "1000 kg/m^3", "heat_capacity": "4 kJ/kg/K"} for name in sorted(names)}
    run = {"duration": f"{hours} h", "step": step, "start": start}
    table = {"run": run, "components": usual | (components or {}), "units": units, **tables}
    return validate_case(table, Origin("plant.toml"), {}).checked()


class Solved:
    """A run's tags at its output times, in SI, with `t` in hours."""

    def __init__(self, case):
        self.run = simulate(case)
        self.t = self.run.trajectory.time[self.run.rows] / HOUR
        self.warnings = " ".join(self.run.warnings)
        assert abs(self.run.trajectory.balance_error) < 1e-7

    def __getitem__(self, tag):
        return self.run.trajectory[tag][self.run.rows]

    def at(self, hours, tag):
        return self[tag][np.argmin(np.abs(self.t - hours))]

    def metric(self, name):
        return self.run.metric(name).value


def solved(units, **more):
    return Solved(plant(units, **more))
