"""Reading a tag that has a meaning only while something flows, such as a fraction."""

import re
from collections.abc import Mapping

from pharmaflow.flowsheet.functions import clipped
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.operating_state import IDLE
from pharmaflow.flowsheet.scenario import Scenario

LEAST_FLOW = IDLE / 2
"""Of a stream's running flow. A reading counts for nothing below this, and in full once the stream is not idle."""
LEAST_CHARGE = 1e-9
"""In kg."""
_OF_TABLETS = "potency|tablet_mass|porosity|force|tensile_strength|hardness"
_OF_A_STREAM = re.compile(rf"(?P<port>[^.]+\.)?(fraction\.[^.]+|temperature|moisture|{_OF_TABLETS})")
_NEEDS = "needs "


def validity_condition(scenario: Scenario, tag: str) -> Mapping[str, float]:
    """For a reader's `derived`: the tag that gives `tag` its meaning, if any, with the least value that does."""
    name, _, key = tag.partition(".")
    context = scenario.contexts[name]
    if key == "value" and "valid" in context.readings:
        return {f"{_NEEDS}{name}.valid": 0.25}
    if key.startswith("charge.") and key != "charge.mass" and "charge.mass" in context.readings:
        return {f"{_NEEDS}{name}.charge.mass": LEAST_CHARGE}
    found = _OF_A_STREAM.fullmatch(key)
    # A stirred vessel is measured in its contents, whether or not it flows.
    is_stirred = context.unit.has_holdup and not (context.nominal_rtd or context.unit.measured_at_outlet)
    if not found or key not in context.readings or is_stirred:
        return {}
    flow = f"{found['port'] or ''}flow"
    if flow not in context.readings:
        return {}
    running_flow = scenario.operation.running_plant.nominal_flow(f"{name}.{flow}") or context.flow_scale
    return {f"{_NEEDS}{name}.{flow}": LEAST_FLOW * running_flow}


def read_validity(sheet: UnitBuilder) -> Rule:
    """Inside `build`: 1 while the tag of `validity_condition` has a meaning, 0 while not, with a ramp between."""
    for key, least in sheet.derived.items():
        if key.startswith(_NEEDS):
            return _ramp(sheet.read(key.removeprefix(_NEEDS)), least)
    return lambda t: 1.0


def _ramp(amount: Mapping[float, float], least: float) -> Rule:
    return lambda t: clipped(amount[t] / least - 1, 0.0, 1.0)
