"""On seeded random lines with an upset and a pause, no way of running them changes what the gate decides."""

import numpy as np
import pandas as pd
import pytest

from tests.lines import blender, line
from tests.scenarios.diversion.test_diversion import causes, gate, periods

DURATION, PERIOD = 900, 5
INPUTS = ["api.rate", "filler.rate"]


def random_line(random):
    """Two units of a fixed hold-up, and a gate with some of its keys."""
    units = {}
    for name, to in (("blender", "frame"), ("frame", "gate")):
        rtd = {"holdup": f"{random.uniform(0.2, 0.5):.3f} kg", "n": int(random.integers(1, 4))}
        units[name] = blender(rtd | {"tank_to_delay": round(random.uniform(1, 4), 2)}, to=to)
    keys = {
        "hysteresis": "2 %",
        "margin_after": "8 s",
        "after_start": "25 s",
        "before_stop": "6 s",
        "min_flow": "4 kg/h",
    }
    keys = {key: value for key, value in keys.items() if random.random() < 0.5}
    timing = [{"margin_before": "5 s"}, {"measure": "blender.fraction.api", "delay": "30 s"}, {}][random.integers(3)]
    return units | {"gate": gate(**keys, **timing)}


def random_log(random):
    """Noisy rates in kg/h, with the API off for a while, and a pause before or after that has reached the gate."""
    time = np.arange(0, DURATION + 1, PERIOD)
    api, filler = (rate * (1 + 0.01 * random.standard_normal(len(time))) for rate in (3, 27))
    upset = random.integers(100, 200)
    api[(time >= upset) & (time < upset + 70)] *= random.choice([0.3, 1.8])
    pause = upset + random.integers(80, 250)
    running = (time < pause) | (time >= pause + random.integers(30, 200))
    return pd.DataFrame({"t [s]": time, "api [kg/h]": api * running, "filler [kg/h]": filler * running})


def with_offsets(log, random):
    offsets = {
        name: random.uniform(-0.002, 0.006, len(log)) * rate
        for name, rate in (("api [kg/h]", 3), ("filler [kg/h]", 27))
    }
    return log.assign(**{name: log[name].where(log[name] > 0, own) for name, own in offsets.items()})


def replay(units, log, folder, **more):
    log.to_csv(folder / "log.csv", index=False)
    data = [{"file": str(folder / "log.csv"), "inputs": {f"{name}.rate": {"tag": name} for name in ("api", "filler")}}]
    return line(units, duration=f"{DURATION} s", data=data, **more)


def stepped(case, log, *, trends, folder=None, save_at=-1):
    simulator, positions = case.simulator(inputs=INPUTS, trends=trends), []
    for row, (_, *values) in enumerate(log.to_numpy()[:-1]):
        for part in (0.4 * PERIOD, 0.6 * PERIOD):
            simulator.step(part, dict(zip(INPUTS, np.array(values) / 3600, strict=True)))
            if row == save_at:
                simulator = case.simulator(resume=simulator.save(folder / "state.json"))
        positions.append((simulator["gate.rejecting"], simulator["frame.holdup"]))
    return simulator.result(), positions


@pytest.mark.parametrize("seed", range(5))
def test_offsets_the_step_the_route_stepping_and_a_save_change_no_decision(seed, tmp_path):
    random = np.random.default_rng(seed)
    units, log = random_line(random), random_log(random)
    expected = replay(units, log, tmp_path).run(route="convolve")
    assert "potency" in " ".join(causes(expected))

    start = {path: f"{log.iloc[0, 1 + column]!s} kg/h" for column, path in enumerate(INPUTS)}
    case, offset_log = line(units, duration=f"{DURATION} s").set(start), with_offsets(log, random)
    unbroken, positions = stepped(case, offset_log, trends=seed % 2 == 0)
    resumed, resumed_positions = stepped(
        case, offset_log, trends=seed % 2 == 0, folder=tmp_path, save_at=random.integers(20, 100)
    )
    assert resumed_positions == positions and resumed.summary == unbroken.summary

    others = {
        "offsets": replay(units, offset_log, tmp_path).run(),
        "step": replay(units, log, tmp_path, step="300 s").run(),
        "route": replay(units, log, tmp_path).run(route="integrate"),
        "stepping": unbroken,
    }
    for way, result in others.items():
        assert causes(result) == causes(expected), way
        assert periods(result) == pytest.approx(periods(expected), abs=0.1), way
        for key in ("gate.rejected", "gate.accepted"):
            assert result.metrics[key] == pytest.approx(expected.metrics[key], abs=3e-3), way
