"""The build and the solve of one hour of Hurley's line, and how time and memory grow with its size.

Each figure comes from a fresh process. Memory is the growth of the peak beyond the loaded libraries.
"""

import json
import resource
import subprocess
import sys
import time

TARGET = 15


def case(lines: int, hours: int):
    """`lines` copies of the three units in series, with the first hour's events in every hour."""
    import pharmaflow as pf
    from pharmaflow.case import files

    table = files.parse_toml((files.EXAMPLES / "direct-compression.toml").read_text(encoding="utf-8"))
    units, last = table["units"], "frame"
    for copy in range(1, lines):
        for name in ("blender1", "blender2", "frame"):
            units[f"{name}-{copy}"] = dict(units[name])
            units[last], last = units[last] | {"to": f"{name}-{copy}"}, f"{name}-{copy}"
    units[last] = units[last] | {"to": "press"}
    units["api"]["refill"]["every"] = "1 h"
    events = [e | {"at": f"{60 * h + int(e['at'].split()[0])} min"} for h in range(hours) for e in table["events"]]
    return pf.load("direct-compression", set={"units": units, "events": events, "run.duration": f"{hours} h"})


def measure(route: str, lines: int, hours: int) -> dict[str, float]:
    import pharmaflow as pf

    warm = pf.Flowsheet().add("f", pf.Feeder(component="a", rate="1 kg/h"), to="b")
    warm.add("b", pf.Blender(rtd={"mean": "9 s", "n": 1})).run("10 s", route=route)
    loaded = case(lines, hours)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        loaded.run(route=route)
        seconds.append(time.perf_counter() - began)
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / (
        2**20 if sys.platform == "darwin" else 1024
    )
    return {"build": seconds[0] - min(seconds[1:]), "solve": min(seconds[1:]), "first": seconds[0], "MB": grown}


def fresh(*arguments: object) -> dict[str, float]:
    command = [sys.executable, __file__, *map(str, arguments)]
    return json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def main() -> None:
    for route in ("convolve", "integrate"):
        base = fresh(route, 1, 1)
        print(f"{route}: an hour builds in {base['build']:.3f} s, solves in {base['solve']:.3f} s; {base['MB']:.0f} MB")
        for what, size in (("the units", (10, 1)), ("the duration", (1, 10))):
            large = fresh(route, *size)
            ratios = {key: large[key] / base[key] for key in ("first", "solve", "MB")}
            print(
                f"  10 times {what}: {ratios['first']:.1f} times the time ({ratios['solve']:.1f} for the solve alone), "
                f"{ratios['MB']:.1f} times the memory; target at most {TARGET}: "
                + ("met" if max(ratios.values()) <= TARGET else "missed")
            )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))))
    else:
        main()
