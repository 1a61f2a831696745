"""The case as it is run beside the plant: without what the plant itself now decides."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pharmaflow.case.tables.correction import CorrectionSetup
from pharmaflow.case.tables.live import HEARTBEAT, Channel, LiveSetup
from pharmaflow.case.validation import CORE_KEYS, ValidatedCase, validate_case
from pharmaflow.errors import InputError, Problem, collect_problems, errors_in_source, quoted
from pharmaflow.flowsheet.operating_state import stated_rates
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.live.samples import Value
from pharmaflow.parameters import Measure, flatten
from pharmaflow.quantities import Quantity, show_time
from pharmaflow.units.diverter import diverters


@dataclass(frozen=True, eq=False)
class LiveModel:
    """A case that is ready to follow its plant."""

    case: ValidatedCase
    setup: LiveSetup
    correction: CorrectionSetup | None
    warnings: list[str]

    def starting_from(self, first: Mapping[str, Value]) -> ValidatedCase:
        """Return the case at the plant's first values. What counts as running still goes by the case's own rates."""
        case = self.case.changed({path: as_setting(self.setup.inputs[path], value) for path, value in first.items()})
        return replace(case, scenario=replace(case.scenario, running_rates=stated_rates(self.case.scenario.plant)))


def as_setting(channel: Channel, value: Any) -> Any:
    """Return a node's value as a case or a simulator takes it."""
    is_number = value is not None and isinstance(channel.kind, Measure)
    return Quantity(channel.to_si(value), channel.unit.text) if is_number else value


def read_setup(case: ValidatedCase) -> LiveSetup:
    if (setup := case.verb_table("live")) is None:
        cause = "has no [live] table, which names the server and its nodes; the example `live-line` shows one"
        raise InputError(cause, source=case.origin.name)
    return setup


def _replaced_controllers(scenario: Scenario, inputs: Mapping[str, Channel]) -> list[str]:
    """Return the controllers whose output the plant reports, and those that only drive such controllers."""
    replaced = [scenario.drivers[path] for path in inputs if path in scenario.drivers]
    for name in replaced:
        masters = [master for path, master in scenario.drivers.items() if path.startswith(f"{name}.")]
        replaced += [master for master in masters if master not in replaced]
    return list(dict.fromkeys(replaced))


def _without(event: Mapping[str, Any], given: Any, taken: set[str]) -> dict[str, Any] | None:
    """Return what is left of an event that a condition fires, without its changes to these paths and units."""
    changes = {path: value for path, value in given.set.items() if not {path, path.partition(".")[0]} & taken}
    return {**event, "set": changes} if changes or given.pulse else None


def _list_assumptions(case: ValidatedCase, setup: LiveSetup, controllers: list[str]) -> list[str]:
    scenario, table = case.scenario, setup.table
    timed = [event for event in scenario.events if event and not getattr(event, "when", None)]
    scripted = {path for event in timed for path in (*event.set, *event.ramp)} | set(case.logs)
    unfollowed = [path for path in sorted(scripted - set(setup.inputs)) if path.partition(".")[0] not in controllers]
    warnings = [f"The controller {name} is left out, since the plant reports what it drives." for name in controllers]
    if unfollowed or any(event.pulse for event in timed):
        what = ", ".join([*unfollowed, *(["the pulses"] if any(event.pulse for event in timed) else [])])
        warnings.append(
            f"The case's timed events and logs play no part live, and no node in live.inputs stands in for {what}."
        )
    for name, unit in scenario.plant.units.items():
        own = [key for key in ("noise", "sines", "refill", "lumps") if getattr(unit, key, None)]
        if own and f"{name}.rate" in setup.inputs:
            warnings.append(
                f"{name} keeps its simulated {' and '.join(own)} on top of the plant's rate; "
                "remove what the node already shows."
            )
    if setup.written and HEARTBEAT not in setup.written:
        warnings.append("Without live.write.heartbeat, the plant cannot tell when the decisions have stopped coming.")
    lag = table.wait + scenario.step
    for name, gate in diverters(scenario).items():
        if f"{name}.rejecting" in setup.written and gate.measure is None and gate.margin_before <= lag:
            warnings.append(
                f"A decision reaches the plant up to {show_time(lag)} late, which is live.wait and one step; "
                f"a longer {name}.margin_before than that makes up for it."
            )
    return warnings


def prepare_model(case: ValidatedCase) -> LiveModel:
    """Leave out the case's timed events and its data, which tell of another run, and the controllers of its inputs."""
    setup, scenario, correction = read_setup(case), case.scenario, case.verb_table("correction")
    controllers = _replaced_controllers(scenario, setup.inputs)
    pairs = zip(case.table.get("events", ()), scenario.events, strict=True)
    taken = {*setup.inputs, *controllers}
    events = [_without(event, given, taken) for event, given in pairs if getattr(given, "when", None)]
    table = {
        key: own for key, own in case.table.items() if key in (*CORE_KEYS, "trace", "correction") and key != "data"
    }
    table["events"] = [event for event in events if event]
    table["controllers"] = {name: own for name, own in table.get("controllers", {}).items() if name not in controllers}
    table["outputs"] = {tag: unit for tag, unit in case.given_outputs.items() if tag.split(".")[0] not in controllers}
    changes = {"run.duration": Quantity(scenario.duration, "s"), "run.step": Quantity(scenario.step, "s")}
    # A parameter that only a log or a controller gave still needs a value, until the plant's first one replaces it.
    stated = flatten({**table["units"], **table["controllers"]})
    for path, channel in setup.inputs.items():
        is_lacking = path in case.logs or scenario.plant.leaves[path].value is None
        if isinstance(channel.kind, Measure) and is_lacking and path not in stated:
            changes[path] = Quantity(scenario.numbers.get(path, 0.0), channel.unit.text)
    followed, problems = validate_case(table, case.origin, changes, earlier=case.changes), list[Problem]()
    for channel in (*setup.measured.values(), *setup.written.values()):
        with collect_problems(problems, channel.where):
            if channel.name != HEARTBEAT:
                followed.scenario.reading(channel.name)
    problems += [
        Problem(f"correction.measured.{quoted(tag)}", "has no node; add it to live.measured")
        for tag in (correction.instruments if correction else ())
        if tag not in setup.measured
    ]
    with errors_in_source(case.origin.name):
        if problems:
            raise InputError(problems)
    return LiveModel(followed, setup, correction, _list_assumptions(case, setup, controllers))
