"""The plants of `three_units` and `blend_loop` as case files, which read "logs.csv" beside them."""

from benchmarks.baselines import blend_loop, three_units

GAIN_UNIT = 100 / 3600
"""One kg/h for each percentage point, in SI."""


def three_unit_case(unknowns, probes):
    def quantity(key, value):
        return value if key == "n" else f'"{value} s"'

    lines = ["[units]"]
    lines += [
        f'{name} = {{ type = "feeder", component = "{name}", rate = "{rate} kg/h", to = "mill" }}'
        for name, rate in (("api", 3), ("filler", 27))
    ]
    kinds = {"mill": 'type = "mill", to = "blender"', "blender": 'type = "blender", to = "frame"'}
    for name, truth in three_units.TRUTH.items():
        pairs = zip(three_units.KEYS, truth, strict=True)
        rtd = ", ".join(f"{key} = {quantity(key, unknowns.get((name, key), [true])[0])}" for key, true in pairs)
        kind = kinds.get(name, 'type = "feed-frame"')
        lines.append(f"{name} = {{ {kind}, rtd = {{ {rtd} }} }}")
    lines += ["[[data]]", 'file = "logs.csv"']
    lines += [f'inputs."{name}.rate" = {{ tag = "{name}" }}' for name in ("api", "filler")]
    lines += [f'measured."{name}.fraction.api" = {{ tag = "{name}" }}' for name in probes]
    lines += ["[estimate]", "starts = 1"]
    lines += [
        f'vary."{name}.rtd.{key}" = {{ min = {quantity(key, low)}, max = {quantity(key, high)} }}'
        for (name, key), (_, low, high) in unknowns.items()
    ]
    return "\n".join(lines) + "\n"


def blend_loop_case():
    mean, n, delay, gain = blend_loop.UNKNOWNS.values()
    events = ", ".join(
        f'{{ at = "{at} s", set = {{ "qc.setpoint" = "{value} %" }} }}'
        for at, value in blend_loop.SETPOINTS.items()
        if at
    )
    return f"""
events = [{events}]

[units]
api = {{ type = "feeder", component = "api", rate = "3 kg/h", to = "blender" }}
filler = {{ type = "feeder", component = "filler", rate = "27 kg/h", to = "blender" }}
blender = {{ type = "blender", rtd = {{ mean = "{mean[0]} s", n = {n[0]}, delay = "{delay[0]} s" }} }}

[controllers.qc]
type = "pid"
measure = "blender.fraction.api"
manipulate = "api.rate"
setpoint = "{blend_loop.SETPOINTS[0]} %"
gain = "{gain[0]} kg/h/%"
integral_time = "{blend_loop.INTEGRAL_TIME} s"
sample_time = "1 s"

[[data]]
file = "logs.csv"
inputs."filler.rate" = {{ tag = "filler" }}
measured."blender.fraction.api" = {{ tag = "nir" }}

[estimate]
starts = 1
vary."blender.rtd.mean" = {{ min = "{mean[1]} s", max = "{mean[2]} s" }}
vary."blender.rtd.n" = {{ min = {n[1]}, max = {n[2]} }}
vary."blender.rtd.delay" = {{ min = "{delay[1]} s", max = "{delay[2]} s" }}
vary."qc.gain" = {{ min = "{gain[1]} kg/h/%", max = "{gain[2]} kg/h/%" }}
"""
