"""Events as a case states them."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import AfterValidator

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.streams import Phase
from pharmaflow.parameters import AnyQuantity, Instant, Mass, Parameters, Period, flatten
from pharmaflow.quantities import show, show_time

Changes = Annotated[dict[str, Any], AfterValidator(flatten)]
EVENT_BLOCK = "events"
"""The name in the plant of the block that carries out the conditional events."""


class Condition(Parameters):
    """The crossing of a threshold by a tag."""

    tag: str
    """Any result or parameter."""
    above: AnyQuantity | None = None
    """The event fires each time that the tag rises past this."""
    below: AnyQuantity | None = None
    """The event fires each time that the tag falls past this."""

    def check_parameters(self) -> Iterator[Problem]:
        if (self.above is None) == (self.below is None):
            yield Problem("above", "give either above or below; for both, write two events")

    def excess(self, value: Expr, t: float | None = None) -> Expr:
        """How far a value is past the threshold, by more than rounding. Inside `build`, give the time too."""
        given, sign = (self.below, -1) if self.above is None else (self.above, 1)
        threshold = given if t is None else given[t]  # type: ignore[index]
        return sign * (value - threshold) - 1e-9 * abs(threshold) - 1e-30  # type: ignore[arg-type]

    def description(self) -> str:
        word, threshold = ("below", self.below) if self.above is None else ("above", self.above)
        assert threshold is not None
        return f"{self.tag} is {word} {show(threshold, threshold.unit)}"


class Pulse(Parameters):
    """A lump of one component that drops into a unit."""

    into: str
    """The unit, which must have hold-up."""
    component: str
    """A component of the plant, or a new one such as a tracer."""
    mass: Mass
    """The lump's mass."""
    phase: Phase | None = None
    """By default, the phase in which the component is fed."""


class Event(Parameters):
    """Something that happens at one instant. A result at that instant shows the state after it."""

    at: Instant = None  # type: ignore[assignment]
    """When it happens."""
    when: Condition | None = None
    """In place of `at`: it happens at each crossing of a threshold."""
    set: Changes = {}  # noqa: RUF012 - pydantic copies defaults
    """New values, by path."""
    ramp: Changes = {}  # noqa: RUF012
    """Values to reach along a straight line, by path. A later event on the same path cuts the ramp short."""
    over: Period | None = None
    """How long the ramp takes."""
    pulse: Pulse | None = None
    """A lump that drops in."""
    label: str | None = None
    """A name for the event in the report."""

    def check_parameters(self) -> Iterator[Problem]:
        if self.at is None and self.when is None:
            yield Problem("at", "is missing; give a time, or a condition as when = { tag, above } or { tag, below }")
        if self.at is not None and self.when:
            yield Problem("when", "give at or when, not both")
        if self.when and self.pulse:
            yield Problem("pulse", "needs a time, `at`; an event that waits for a condition can only set or ramp")
        if not (self.set or self.ramp or self.pulse):
            yield Problem("", "does nothing; give set, ramp or pulse")
        if self.ramp and self.over is None:
            yield Problem("over", 'is missing; a ramp needs its length, such as over = "5 min"')
        if self.over is not None and not self.ramp:
            yield Problem("over", "belongs to a ramp; write ramp = { … } in place of set")

    def changes(self) -> Iterator[tuple[str, str, Any]]:
        """Yield "set" or "ramp", the path and the value of each change."""
        yield from (("set", path, given) for path, given in self.set.items())
        yield from (("ramp", path, given) for path, given in self.ramp.items())

    def description(self) -> str:
        parts = [f"{path} = {value}" for path, value in self.set.items()]
        parts += [f"{path} ramps to {value} over {show_time(self.over or 0)}" for path, value in self.ramp.items()]
        if pulse := self.pulse:
            parts.append(f"{show(pulse.mass, pulse.mass.unit)} of {pulse.component} drops into {pulse.into}")
        return (f"{self.label}: " if self.label else "") + "; ".join(parts)
