"""Events as a case states them."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import AfterValidator

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.streams import Phase
from pharmaflow.parameters import Instant, Mass, Parameters, Period, flatten
from pharmaflow.quantities import show, show_time

Changes = Annotated[dict[str, Any], AfterValidator(flatten)]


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

    at: Instant
    """When it happens."""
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
        if not (self.set or self.ramp or self.pulse):
            yield Problem("", "does nothing; give set, ramp or pulse")
        if self.ramp and self.over is None:
            yield Problem("over", 'is missing; a ramp needs its length, such as over = "5 min"')
        if self.over is not None and not self.ramp:
            yield Problem("over", "belongs to a ramp; write ramp = { … } in place of set")

    def description(self) -> str:
        parts = [f"{path} = {value}" for path, value in self.set.items()]
        parts += [f"{path} ramps to {value} over {show_time(self.over or 0)}" for path, value in self.ramp.items()]
        if pulse := self.pulse:
            parts.append(f"{show(pulse.mass, pulse.mass.unit)} of {pulse.component} drops into {pulse.into}")
        return (f"{self.label}: " if self.label else "") + "; ".join(parts)
