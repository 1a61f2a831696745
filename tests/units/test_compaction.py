import math

import numpy as np
import pytest

import pharmaflow as pf
from tests.tablet_lines import DOUBLED, TURRET, at, solved, tablet_line

COMPONENTS = {
    "api": {"density": "1300 kg/m^3", "bulk_density": "350 kg/m^3"},
    "filler": {"density": "1550 kg/m^3", "bulk_density": "600 kg/m^3"},
}
PRESS = {
    "type": "tablet-press",
    "component": "api",
    "label_claim": "44 mg",
    "die": {"diameter": "10 mm", "fill_depth": "10 mm"},
    "thickness": "4.2 mm",
    "heckel": {"yield_pressure": "90 MPa", "intercept": 0.6},
    "strength": {"zero_porosity": "9 MPa", "decay": 8},
}
AREA = math.pi * 0.01**2 / 4
HOPPER = {"type": "surge-hopper", "holdup": "0.2 kg", "n": 1, "to": "press"}


def tablet(api):
    mass = AREA * 0.01 / (api / 350 + (1 - api) / 600)
    porosity = 1 - mass * (api / 1300 + (1 - api) / 1550) / (AREA * 4.2e-3)
    force = AREA * 90e6 * (math.log(1 / porosity) - 0.6)
    return {
        "tablet_mass": mass,
        "force": force,
        "hardness": 9e6 * math.exp(-8 * porosity) * math.pi * 0.01 * 4.2e-3 / 2,
    }


def line(units, events=({"at": "30 s", "set": DOUBLED},), duration="400 s"):
    return tablet_line(units, events, duration, components=COMPONENTS)


def test_mass_force_and_hardness_follow_the_blend():
    result = solved(line({"unit": PRESS}))
    for key in tablet(0.1):
        assert at(result, f"unit.{key}", 10, 50) == pytest.approx([tablet(0.1)[key], tablet(0.2)[key]], rel=1e-9)


@pytest.mark.parametrize("frame", [{"holdup": "0.3 kg", "n": 2, "tank_to_delay": 0.389}, {"mean": "30 s", "n": 2}])
def test_the_turret_alone_sets_the_tablet_rate_and_a_gate_counts_them_through_a_stop(frame):
    gate = {"type": "diverter", "component": "api", "target": "10 %", "spec": ["10 %", "300 %"]}
    stop = [{"at": f"{t} s", "set": {"press.stopped": t == 100}} for t in (100, 160)]
    units = {"unit": HOPPER, "press": PRESS | TURRET | {"rtd": frame, "to": "gate"}, "gate": gate}
    result = solved(line(units, [{"at": "30 s", "set": DOUBLED}, *stop]))
    assert at(result, "press.tablet_rate", 50, 130, 170, 390) == pytest.approx(
        np.array([1, 0, 1, 1]) * 1000 / 60, abs=1e-3
    )
    assert np.isnan(at(result, "press.tablet_mass", 130))
    assert result.metrics["gate.tablets_accepted"] == pytest.approx(340 * 1000 / 60, abs=0.5)
    assert result.metrics["gate.rejected"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("tag", "gain"), [("tablet_mass", "0.01 mm/mg"), ("force", "0.1 mm/kN")])
def test_a_pid_holds_mass_or_force_by_the_fill_depth(tag, gain):
    wanted = tablet(0.1)[tag]
    pid = {"type": "pid", "measure": f"press.{tag}", "manipulate": "press.die.fill_depth", "gain": gain}
    pid |= {"setpoint": f"{wanted} {'N' if tag == 'force' else 'kg'}", "integral_time": "5 s"}
    result = solved(line({"unit": HOPPER, "press": PRESS | TURRET, "pid": pid}, duration="900 s"))
    solids = (0.1 / 1300 + 0.9 / 1550) / (0.2 / 1300 + 0.8 / 1550) if tag == "force" else 1
    depth = 0.01 * solids * tablet(0.1)["tablet_mass"] / tablet(0.2)["tablet_mass"]
    assert at(result, "press.die.fill_depth", 0, 900) == pytest.approx([0.01, depth], rel=1e-3)


def test_a_tablet_denser_than_its_solids_is_refused():
    with pytest.raises(pf.InputError, match=r"units\.unit\.thickness: .*denser than its solids"):
        line({"unit": PRESS | {"thickness": "3 mm"}}).run()


def test_a_die_needs_the_bulk_densities():
    with pytest.raises(pf.InputError, match='needs the bulk density of "api"'):
        tablet_line({"unit": PRESS})
