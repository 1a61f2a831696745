"""Random powder lines that can be convolved, each with ranges for a few of its numbers."""

LAW = {"law": "flow-speed", "a": 465, "b": 3540, "c": 1.0e5, "d": 12}


def pick(random, choices):
    return choices[random.integers(len(choices))]


def random_unit(random, name, may_pass_unmixed):
    """Return a unit's table, and the ranges of the numbers that a study might vary."""
    mean = {f"{name}.rtd.mean": (25, 45, "s")}
    choices = [
        (
            {
                "speed": "300 rpm",
                "rtd": {"mean": LAW | {"speed_range": ["200 rpm", "380 rpm"]}, "n": 2, "tank_to_delay": 0.4},
            },
            {f"{name}.speed": (180, 450, "rpm")},
        ),
        ({"speed": "300 rpm", "rtd": {"mean": LAW, "n": 2.6}}, {f"{name}.rtd.mean.d": (5, 20, "")}),
        ({"rtd": {"mean": "30 s", "n": 3, "delay": "8 s"}}, mean),
        ({"rtd": {"mean": "30 s", "n": 2}}, {f"{name}.rtd.n": (1.5, 4, "")}),
        ({"rtd": {"holdup": "300 g", "n": 2}}, {f"{name}.rtd.holdup": (250, 400, "g")}),
        ({"rtd": {"mean": "30 s", "n": 2}, "initial": {"holdup": "100 g"}}, {f"{name}.initial.holdup": (50, 400, "g")}),
    ]
    if may_pass_unmixed:
        choices += [
            ({"rtd": {"model": "plug", "mean": "30 s"}}, mean),
            ({"rtd": {"mean": "30 s", "n": 1, "bypass": "10 %"}}, {f"{name}.rtd.bypass": (5, 20, "%")}),
        ]
    table, ranges = pick(random, choices)
    return {"type": "blender", **table}, ranges


def random_upset(random, api):
    """Disturb the feeder, and return the events and the ranges of their numbers."""
    match random.integers(7):
        case 0:
            api["refill"] = {"at": "60 s", "every": "200 s", "duration": "20 s", "deviation": "20 %"}
            return [], {"api.refill.duration": (10, 30, "s"), "api.refill.deviation": (5, 30, "%")}
        case 1:
            api["noise"] = {"sd": "3 %"}
            return [], {"api.noise.sd": (1, 5, "%")}
        case 2:
            api["sines"] = [{"amplitude": "10 %", "period": "70 s"}]
            return [], {"api.sines.0.amplitude": (5, 15, "%")}
        case 3:
            return [{"at": "90 s", "ramp": {"api.rate": "13 kg/h"}, "over": "100 s"}], {"events.0.over": (50, 150, "s")}
        case 4:
            pause = [
                {"at": "100 s", "set": {"api.rate": "0 kg/h", "filler.rate": "0 kg/h"}},
                {"at": "160 s", "set": {"api.rate": "12 kg/h", "filler.rate": "30 kg/h"}},
            ]
            return pause, {"events.1.at": (130, 200, "s")}
        case 5:
            pulse = {"into": "unit0", "component": "api", "mass": "20 g"}
            return [{"at": "50 s", "pulse": pulse}], {"events.0.pulse.mass": (10, 30, "g")}
    steps = [{"at": "80 s", "set": {"api.rate": "13 kg/h"}}, {"at": "200 s", "set": {"api.rate": "10 kg/h"}}]
    return steps, {"events.0.set.api.rate": (7, 14, "kg/h")}


def random_line(random):
    """Return a case's table, and a range with its unit for each of a few paths."""
    api = {"type": "feeder", "component": "api", "rate": "10 kg/h", "to": "unit0"}
    events, ranges = random_upset(random, api)
    units = {"api": api, "filler": {"type": "feeder", "component": "filler", "rate": "30 kg/h", "to": "unit0"}}
    ranges["api.calibration_error"] = (-3, 3, "%")
    count = random.integers(1, 4)
    for index in range(count):
        has_pulse = any("pulse" in event for event in events)
        unit, own = random_unit(random, f"unit{index}", may_pass_unmixed=index > 0 or not has_pulse)
        units[f"unit{index}"] = unit | {"to": f"unit{index + 1}" if index + 1 < count else "press"}
        ranges |= own
    if count > 1 and random.random() < 0.5:
        units["lubricant"] = {"type": "feeder", "component": "lubricant", "rate": "1 kg/h", "to": "unit1"}
    if count > 1 and random.random() < 0.3:
        units["unit0"]["to"] = "split"
        units["split"] = {"type": "splitter", "to": {"unit1": "80 %", "press": "rest"}}
        events.append({"at": "250 s", "set": {"split.to.unit1": "60 %"}})
        ranges["split.to.unit1"] = (70, 90, "%")
    units["press"] = {"type": "tablet-press", "component": "api", "tablet_mass": "400 mg", "label_claim": "100 mg"}
    units["press"]["spec"] = ["95 %", "105 %"]
    if random.random() < 0.5:
        units["press"]["to"] = "gate"
        units["gate"] = {"type": "diverter", "component": "api", "target": "25 %", "spec": ["90 %", "110 %"]}
        ranges["gate.rmsep"] = (0.5, 3, "%")
    run = {"duration": "400 s", "step": "2 s", "start": pick(random, ["steady", "steady", "steady", "empty"])}
    varied = {path: span for path, span in ranges.items() if random.random() < 0.6}
    return {"run": run, "units": units, "events": events}, varied or ranges
