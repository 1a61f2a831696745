"""A plant and all that happens to it: the validated description that every route solves."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

from pharmaflow.errors import InputError, Problem, collect_problems, nearest, quoted, suggest
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.events import EVENT_BLOCK, Event, Pulse
from pharmaflow.flowsheet.operating_state import OperatingState
from pharmaflow.flowsheet.plant import Plant
from pharmaflow.flowsheet.schedule import Schedule, build_schedule, changeable, number_of
from pharmaflow.flowsheet.signals import Array, Signal, snap
from pharmaflow.flowsheet.streams import component_of, components_in, key_of, mass_keys
from pharmaflow.flowsheet.unit import Reading
from pharmaflow.parameters import Label, Measure
from pharmaflow.quantities import scale, show_time

Start = Literal["steady", "empty"]


class Impulse(NamedTuple):
    """A mass that enters a unit at one instant."""

    at: float
    into: str
    key: str
    mass: float


@dataclass(frozen=True, eq=False)
class Scenario:
    plant: Plant
    duration: float
    start: Start = "steady"
    events: Sequence[Event | None] = ()
    """Those with a time, each in its place in the case. None stands for any other."""
    logs: Mapping[str, Signal] = field(default_factory=dict)
    """Inputs given as whole signals, by path. The plant holds each one's first value."""
    logged_labels: Mapping[str, list[tuple[float, str]]] = field(default_factory=dict)
    step: float = 1.0
    """The time between rows of results, over which rates of change are reported."""
    since: float = 0.0
    """A run that never ends is taken one window at a time. The units' own signals are then made from this time on."""
    outages: Mapping[str, Array] = field(default_factory=dict)
    """By path, the periods in which an input is unknown, however short. It holds its last good value through them."""
    settings: Mapping[str, Sequence[tuple[float, float | str]]] = field(default_factory=dict)
    """The paths that a simulator may set, each with the times and values of what it has set. Events act on them too."""
    running_rates: Mapping[str, float] = field(default_factory=dict)
    """Feeders' running rates that were settled for another window of the same run."""
    imposed: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)
    """By gate and by cause, periods that are rejected whatever this scenario predicts."""
    conditional_events: Mapping[int, Event] = field(default_factory=dict)
    """Those that wait for a condition, by their place in the case. A block of the plant carries them out."""

    @property
    def all_events(self) -> list[Event | None]:
        return [self.conditional_events.get(index, event) for index, event in enumerate(self.events)]

    @cached_property
    def operation(self) -> OperatingState:
        return OperatingState(self)

    @cached_property
    def contexts(self) -> dict[str, UnitContext]:
        return {name: UnitContext(name, self) for name in self.plant.order}

    @cached_property
    def drivers(self) -> dict[str, str]:
        """The controller that drives each path."""
        return {path: name for name, unit in reversed([*self.plant.units.items()]) for path in unit.drives().values()}

    @cached_property
    def schedule(self) -> Schedule:
        taken = dict.fromkeys([*self.logs, *self.logged_labels], "a logged input")
        taken |= {path: f"the controller {quoted(name)}" for path, name in self.drivers.items()}
        return build_schedule(self.plant, self.events, taken, self.settings)

    @cached_property
    def inputs(self) -> dict[str, Signal]:
        """Each parameter that an event or a log changes."""
        return {**self.schedule.signals, **self.logs}

    @property
    def labels(self) -> dict[str, list[tuple[float, str]]]:
        """Each change of a text parameter, such as a lot."""
        return {**self.schedule.labels, **self.logged_labels}

    @cached_property
    def signals(self) -> dict[str, Signal]:
        """`inputs`, and the units' own signals as "unit:name"."""
        own = {f"{n}:{key}": s for n, context in self.contexts.items() for key, s in context.signals.items()}
        return self.inputs | own

    @cached_property
    def numbers(self) -> dict[str, float]:
        """Every numeric parameter's value at the start."""
        return {path: value for path, leaf in self.plant.leaves.items() if (value := number_of(leaf)) is not None}

    @cached_property
    def choices(self) -> tuple[tuple[str, str], ...]:
        """Every parameter that is neither a number nor a label, with its value as text."""
        leaves = ((path, leaf) for path, leaf in self.plant.leaves.items() if path not in self.numbers)
        return tuple((path, repr(value)) for path, (value, kind) in leaves if not isinstance(kind, Label))

    @cached_property
    def _fed_keys(self) -> dict[str, str]:
        """The key under which each component is fed."""
        sources = [context for context in self.contexts.values() if not context.unit.inlets]
        keys = [key for s in sources for port in s.unit.outlets for key in s.unit.carries(port, (), s)]
        return {component_of(key): key for key in reversed(mass_keys(keys))}

    def phase_of(self, component: str) -> str:
        """The phase that `[components]` gives, or solid."""
        properties = self.plant.components.get(component)
        return properties.phase if properties and properties.phase else "solid"

    def key_of_pulse(self, pulse: Pulse) -> str:
        usual = self._fed_keys.get(pulse.component) or key_of(pulse.component, self.phase_of(pulse.component))
        return key_of(pulse.component, pulse.phase) if pulse.phase else usual

    @cached_property
    def pulses(self) -> list[Impulse]:
        impulses = []
        for event in self.events:
            if event and (pulse := event.pulse):
                impulses.append(Impulse(float(snap(event.at)), pulse.into, self.key_of_pulse(pulse), float(pulse.mass)))
        for context in self.contexts.values():
            for at, key, mass in context.impulses:
                into = (context.unit.destinations()[context.unit.outlets[0]] or "").partition(".")[0]
                impulses.append(Impulse(float(snap(at)), into, key, mass))
        return sorted(impulses, key=lambda impulse: impulse.at)

    @cached_property
    def stream_keys(self) -> dict[tuple[str, str], tuple[str, ...]]:
        """The keys that can leave each unit by each outlet."""
        found: dict[tuple[str, str], tuple[str, ...]] = {(link.source, link.outlet): () for link in self.plant.links}
        growing = True
        while growing:
            growing = False
            for name, context in self.contexts.items():
                upstream = [key for link in self.plant.arriving[name] for key in found[link.source, link.outlet]]
                arriving = tuple(dict.fromkeys([*upstream, *context.pulsed_keys]))
                for port in context.unit.destinations():
                    known = found.get((name, port), ())
                    found[name, port] = tuple(dict.fromkeys([*known, *context.unit.carries(port, arriving, context)]))
                    growing |= len(found[name, port]) > len(known)
        return found

    @cached_property
    def components(self) -> tuple[str, ...]:
        return components_in(key for context in self.contexts.values() for key in context.keys)

    @cached_property
    def readings(self) -> dict[str, Reading]:
        """Every result, by its tag."""
        return {
            f"{n}.{key}": reading for n, context in self.contexts.items() for key, reading in context.readings.items()
        }

    def reading(self, tag: str) -> Reading:
        """What a tag is: a result, or else a numeric parameter."""
        name, _, key = tag.partition(".")
        if name in self.contexts and key in self.contexts[name].readings:
            return self.contexts[name].readings[key]
        if tag in self.numbers or (tag in self.drivers and tag in self.plant.leaves):
            value, kind = self.plant.leaves[tag]
            usual = kind.unit if isinstance(kind, Measure) else ""
            unit, difference = getattr(value, "unit", "") or usual or "", getattr(kind, "difference", False)
            return Reading("K" if difference and scale(unit).offset else unit, "Parameter", difference=difference)
        own = [f"{name}.{result}" for result in self.contexts[name].readings] if name in self.contexts else []
        if not own:
            own = [f"{other}.{key}" for other in self.contexts if other == nearest(name, self.contexts)]
        raise InputError(f"no tag {quoted(tag)}{suggest(tag, [*own, *self.numbers])}")

    def require_unit(self, tag: str, unit: str) -> None:
        """Refuse a unit in which a tag cannot be shown."""
        reading = self.reading(tag)
        if (found := scale(unit).dimension) != (due := scale(reading.unit).dimension):
            raise InputError(f"{quoted(unit)} is {found}, but the tag is {due}")
        if reading.difference and scale(unit).offset:
            raise InputError(f'{quoted(tag)} is a difference of temperatures; give it in "K", not {quoted(unit)}')

    def resolution(self, span: float | None = None) -> float:
        """A spacing in time at which no rise and fall of a result is missed, over the run or another span."""
        scales = [scale for context in self.contexts.values() if (scale := context.time_scale)]
        return min([(span or self.duration) / 100, *scales]) / 8

    @cached_property
    def is_whole(self) -> bool:
        """Whether every unit was read and is connected, so that the plant can be asked about as a whole."""
        return not (self.plant.unread or any(self.plant.check()))

    def check(self) -> Iterator[Problem]:
        """Every mistake that can be found without building the equations."""
        yield from () if self.is_whole else self.plant.check()
        yield from self.schedule.problems
        yield from self._driver_problems()
        yield from self._pulse_problems()
        if not self.is_whole:
            yield from self._problems_upstream_of_mistakes()
            return
        if len(self.components) > limits.COMPONENTS:
            yield Problem("units", f"{len(self.components)} components; the limit is {limits.COMPONENTS}")
            return
        problems = [problem for context in self.contexts.values() for problem in context.problems]
        for name, context in self.contexts.items() if not problems else ():
            for key, tag in context.unit.reads().items():
                with collect_problems(problems, f"{self.plant.key(name)}.{key}"):
                    self.reading(tag)
        yield from problems

    def _problems_upstream_of_mistakes(self) -> Iterator[Problem]:
        """Those of the units that the mistakes cannot touch, such as a law that gives a negative mean."""
        sound = self.plant.sound_part()
        if sound.units and (part := Scenario(sound, self.duration, self.start)).is_whole:
            keys = {f"{sound.key(name)}.rtd" for name in sound.units}
            found = (problem for problem in part.check() if not problem.cause.startswith("no tag"))
            yield from (problem for problem in found if ".".join(problem.where.split(".")[:3]) in keys)

    def _driver_problems(self) -> list[Problem]:
        problems: list[Problem] = []
        for name, unit in self.plant.units.items():
            for key, path in unit.drives().items():
                with collect_problems(problems, f"{self.plant.key(name)}.{key}"):
                    if path.partition(".")[0] in self.plant.unread:
                        continue
                    kind = changeable(self.plant, path, may_be_absent=True).kind
                    if not (isinstance(kind, Measure) or self.plant.key(name) == EVENT_BLOCK):
                        raise InputError(f"{quoted(path)} is not a number")
                    if path.partition(".")[0] not in self.plant.units:
                        raise InputError(f"{quoted(path)} is not a unit's parameter, so no controller can set it")
                    if path in self.logs or self.drivers[path] != name:
                        other = "a logged input" if path in self.logs else quoted(self.drivers[path])
                        raise InputError(f"{quoted(path)} has two drivers: {quoted(name)} and {other}")
        return problems

    def _pulse_problems(self) -> Iterator[Problem]:
        for index, event in enumerate(self.events):
            if event and event.pulse and (into := event.pulse.into) not in {*self.plant.units, *self.plant.unread}:
                yield Problem(f"events.{index}.pulse.into", f"no unit {quoted(into)}{suggest(into, self.plant.units)}")

    def warnings(self) -> Iterator[str]:
        """What is allowed, but may not be meant."""
        if late := [event.at for event in self.events if event and event.at > self.duration]:
            yield f"{len(late)} of the events, from {show_time(min(late))} on, come after the end of the run."
        pulsed = dict.fromkeys(event.pulse.component for event in self.events if event and event.pulse)
        for component in pulsed:
            if component not in self.plant.components and component not in self._fed_keys:
                close = nearest(component, self._fed_keys)
                ending = f"; did you mean {quoted(close)}?" if close else "."
                yield f"No feeder delivers {quoted(component)}, so its pulse is taken as a new component{ending}"
        for component in self.plant.components:
            if component not in self.components:
                yield f"The component {quoted(component)} has properties, but is nowhere in the plant."
        for reaction in self.plant.reactions:
            if not any(
                reaction in getattr(unit, "reactions", ()) for unit in self.plant.units.values() if unit.is_built_in()
            ):
                yield f"The reaction {quoted(reaction)} takes place nowhere; list it in a unit's `reactions`."
