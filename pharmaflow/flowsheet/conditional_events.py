"""Events that wait for a condition, as one block of the flowsheet that drives the parameters which they set."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import mismatch
from pharmaflow.flowsheet.events import EVENT_BLOCK, Condition, Event
from pharmaflow.flowsheet.functions import choose, clipped, maximum
from pharmaflow.flowsheet.model.builder import Assignments, UnitBuilder
from pharmaflow.flowsheet.model.switching import in_phase, reached
from pharmaflow.flowsheet.plant import Plant
from pharmaflow.flowsheet.schedule import changeable, number_of, read_value
from pharmaflow.flowsheet.signals import TICK
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Controller, Metric, Reading, Review
from pharmaflow.flowsheet.validity import read_validity, validity_condition
from pharmaflow.parameters import AnyQuantity, Instant, Label, Leaf, Measure, Parameters, Period
from pharmaflow.quantities import Quantity, show_time


class Target(Parameters):
    """A new value for a parameter, which is reached along a ramp if `over` is given."""

    path: str
    value: AnyQuantity
    over: Period | None = None


class Trigger(Parameters):
    """One event. Those with a time are here only for the parameters that conditional ones set too."""

    name: str
    """Its place in the case, such as "events.2"."""
    at: Instant | None = None
    when: Condition | None = None
    targets: tuple[Target, ...]


class EventBlock(Controller):
    """Each parameter that a conditional event sets follows a line, which the last event to fire has drawn:

        parameter = origin + (target − origin)·min((t − since)/over, 1)

    An event fires when its tag crosses the threshold, and is armed again once the tag is back on the other side.
    All of this is held in the model's states, so that a run can be stopped and resumed.
    """

    convolvable: ClassVar[bool] = False
    settles_level: ClassVar[bool] = False
    """A level switch gives a vessel no steady level."""

    triggers: tuple[Trigger, ...]

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        now, paths = sheet.now, list(self.drives().values())
        ramped = list(dict.fromkeys(one.path for each in self.triggers for one in each.targets if one.over is not None))
        target = sheet.held("target", paths)
        origin, since, over = (sheet.held(name, ramped) if ramped else None for name in ("origin", "since", "over"))
        armed, count = (sheet.held(name, range(len(self.triggers))) for name in ("armed", "count"))

        def value(path: str, t: float) -> Expr:
            if origin is None or since is None or over is None or path not in ramped:
                return target[path, t]
            progress = clipped((sheet.elapsed[t] - since[path, t]) / maximum(over[path, t], TICK), 0.0, 1.0)
            return origin[path, t] + (target[path, t] - origin[path, t]) * progress

        def assignments(new: Target) -> Assignments:
            place, steps = (new.path, now), new.over is None
            if origin is None or since is None or over is None or new.path not in ramped:
                return [(target[place], new.value[now])]
            return [
                (target[place], new.value[now]),
                (origin[place], new.value[now] if steps else value(new.path, now)),
                (since[place], sheet.elapsed[now]),
                (over[place], 0.0 if new.over is None else new.over[now]),
            ]

        for path in paths:
            sheet.drive(path, partial(value, path))
            for state in (target, origin) if origin is not None and path in ramped else (target,):
                sheet.start(state[path, now], guess=sheet.settings[path][now])
        for index, trigger in enumerate(self.triggers):
            is_armed, fired = armed[index, now], count[index, now]
            changes = [
                (is_armed, 0.0),
                (fired, fired + 1),
                *(one for new in trigger.targets for one in assignments(new)),
            ]
            if trigger.when is None:
                sheet.when(in_phase(is_armed, 1, reached(sheet, trigger.at[now])), changes, trigger.name)  # type: ignore[index]
                sheet.start(is_armed, guess=1.0)
                continue
            excess, is_valid = trigger.when.excess(sheet.read(trigger.when.tag)[now], now), _is_valid(sheet, trigger)
            sheet.when(in_phase(is_armed, 1, choose(is_valid, excess, -1.0)), changes, trigger.name)
            # A tag's first value with a meaning counts as a crossing if it is beyond the threshold.
            is_back = choose(is_valid, -excess, in_phase(fired, 0, 1.0))
            sheet.when(in_phase(is_armed, 0, is_back), [(is_armed, 1.0)], f"{trigger.name} is armed")
            sheet.report(f"{_number(trigger)}.count", partial(lambda index, t: count[index, t], index))

    def _conditional(self) -> list[tuple[Trigger, Condition]]:
        return [(trigger, trigger.when) for trigger in self.triggers if trigger.when]

    def reads(self) -> dict[str, str]:
        return {f"{_number(trigger)}.when.tag": when.tag for trigger, when in self._conditional()}

    def drives(self) -> dict[str, str]:
        keys = {
            new.path: f"{_number(trigger)}.{'set' if new.over is None else 'ramp'}.{quoted(new.path)}"
            for trigger in reversed(self.triggers)
            for new in trigger.targets
        }
        return {key: path for path, key in keys.items()}

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        count = Reading("", "How often the event has fired so far", least=0)
        return {f"{_number(trigger)}.count": count for trigger, _ in self._conditional()}

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        return {
            f"{trigger.name} {key}": least
            for trigger, when in self._conditional()
            for key, least in validity_condition(context.scenario, when.tag).items()
        }

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        problems: list[Problem] = []
        for trigger, when in self._conditional():
            with collect_problems(problems, f"{_number(trigger)}.when.tag"):
                key, unit = "below" if when.above is None else "above", context.scenario.reading(when.tag).unit
                problems += mismatch(f"{_number(trigger)}.when.{key}", getattr(when, key), unit, quoted(when.tag))
        yield from problems

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        metrics, findings, warnings = {}, [], []
        for trigger, when in self._conditional():
            times = [at for at, unit, label in trajectory.crossings if (unit, label) == (context.name, trigger.name)]
            metrics[f"{_number(trigger)}.count"] = Metric(float(len(times)), "")
            if times:
                often = "once, at" if len(times) == 1 else f"{len(times):,} times, first at"
                findings.append(f"{trigger.name}, when {when.description()}, fired {often} {show_time(times[0])}.")
            if when.excess(trajectory[when.tag][0]) > 0 and 0.0 not in times[:1]:
                warnings.append(
                    f"{trigger.name}: {when.description()} from the start, which is no crossing, so the event does not "
                    "fire then."
                )
        return Review(metrics, tuple(findings), tuple(warnings))


def _number(trigger: Trigger) -> str:
    return trigger.name.removeprefix("events.")


def _is_valid(sheet: UnitBuilder, trigger: Trigger) -> Expr:
    """A tag that has no meaning, as a fraction has none while nothing flows, crosses nothing."""
    prefix = f"{trigger.name} "
    own = {key.removeprefix(prefix): least for key, least in sheet.derived.items() if key.startswith(prefix)}
    return read_validity(replace(sheet, derived=own))(sheet.now) >= 0.5


def _read_targets(plant: Plant, event: Event, where: str, problems: list[Problem]) -> Iterator[Target]:
    values: dict[str, dict[str, object]] = {}
    for verb, path, given in event.changes():
        name, key = plant.split_path(path)
        if name in plant.unread:
            continue
        with collect_problems(problems, f"{where}.{verb}.{quoted(path)}"):
            leaf = changeable(plant, path)
            if isinstance(leaf.kind, Label):
                raise InputError("is text, which only an event with a time, `at`, can change")
            if verb == "ramp" and not isinstance(leaf.kind, Measure):
                raise InputError("only a number can ramp")
            values.setdefault(name, {})[key] = value = read_value(leaf, given)
            number = Quantity(number_of(Leaf(value, leaf.kind)) or 0.0)
            yield Target(path=path, value=number, over=event.over if verb == "ramp" else None)
    for name, changed in values.items() if event.when else ():
        try:
            plant.tables[name].changed(changed)
        except InputError as error:
            problems += [Problem(where, f"after it, {key}: {cause}") for key, cause in error.under(name)]


def with_event_block(plant: Plant, events: Sequence[Event | None], problems: list[Problem]) -> Plant:
    """The plant with a block for its conditional events, if it has any."""
    paths = {path for event in events if event and event.when for _, path, _ in event.changes()}
    if not paths:
        return plant
    if EVENT_BLOCK in plant.units:
        problems.append(Problem(plant.key(EVENT_BLOCK), "the name is taken by the conditional events; choose another"))
        return plant
    triggers = []
    for index, event in enumerate(events):
        if event:
            # The mistakes of an event with a time are found with the rest of the schedule.
            targets = _read_targets(plant, event, f"events.{index}", problems if event.when else [])
            if shared := tuple(new for new in targets if new.path in paths):
                triggers.append(Trigger(name=f"events.{index}", at=event.at, when=event.when, targets=shared))
    return replace(plant, units={**plant.units, EVENT_BLOCK: EventBlock(triggers=tuple(triggers))})
