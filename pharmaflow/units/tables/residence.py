"""A unit's `rtd` table: a shape, and a mean that is fixed, follows from the hold-up, or obeys a law."""

from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import PlainValidator

from pharmaflow.errors import InputError, Problem
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.model.transport import STOPPED
from pharmaflow.flowsheet.unit import NominalRtd
from pharmaflow.parameters import Measure, for_pydantic
from pharmaflow.quantities import Quantity
from pharmaflow.rtd.base import RTD
from pharmaflow.rtd.shapes import Shape
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.units.tables.residence_laws import ResidenceLaw

TYPICAL_MEAN = 60.0
"""In seconds: the mean at which the shape of a stopped unit's distribution is worked out."""
_MEAN = Measure("s", above=0, below=STOPPED)


def _read_mean(given: object) -> Quantity | ResidenceLaw:
    try:
        return ResidenceLaw.read(given) if isinstance(given, Mapping | ResidenceLaw) else _MEAN.read(given)
    except InputError as error:
        raise for_pydantic(error) from None


class Residence(Shape):
    """A residence time distribution."""

    mean: Annotated[Quantity | ResidenceLaw, _MEAN, PlainValidator(_read_mean)] | None = None  # type: ignore[assignment]
    """The mean residence time, delay included: a time, or a law's table."""
    holdup: Annotated[Quantity, Measure("kg", above=0)] | None = None
    """In place of `mean`, which is then the hold-up over the unit's own inflow."""

    @property
    def law(self) -> ResidenceLaw | None:
        return self.mean if type(self.mean) is ResidenceLaw else None  # `isinstance` is slow on a Pydantic class.

    def has_mean(self) -> bool:
        return self.mean is not None or self.holdup is not None

    def check_parameters(self) -> Iterator[Problem]:
        if self.mean is not None and self.holdup is not None:
            yield Problem("holdup", "give mean or holdup, not both")
        elif self.law and self.sd is not None:
            yield Problem("sd", "a law needs n, not sd, since its mean changes")
        else:
            for where, cause in super().check_parameters():
                no_tanks = where == "n" and cause.startswith("is missing")
                all_delay = where == "delay" and self.delay == self.mean
                advice = '; for no mixing at all, give model = "plug" and a mean' if no_tanks or all_delay else ""
                yield Problem(where, cause + advice)

    def check_at_mean(self, mean: float | None) -> Iterator[Problem]:
        problems = list(super().check_at_mean(mean))
        yield from problems
        tanks = self.distribution(mean) if mean and self.plain_tanks and not problems else None
        yield from self._check_tank_count(tanks)

    def _check_tank_count(self, tanks: RTD | None) -> Iterator[Problem]:
        n = tanks.n if isinstance(tanks, Tanks) else self.n or 0
        if n > limits.TANKS:
            cause = (
                f"amounts to {n:.0f} tanks; the limit is {limits.TANKS}. State most of so narrow a spread as a delay"
            )
            yield Problem("n" if self.sd is None else "sd", cause)

    def nominal_rtd(self, mean: float | None, *, shape_varies: bool = False) -> NominalRtd:
        """The distribution at a mean, which is vast for a unit that has stopped."""
        stopped = mean is not None and mean >= STOPPED
        if stopped and self.sd is not None:
            raise InputError("nothing flows at the start, so sd cannot give the number of tanks; give n", where="sd")
        mean = max(TYPICAL_MEAN, 2 * (self.delay or 0.0)) if stopped else mean
        rtd = self.distribution(mean)
        if problems := list(self._check_tank_count(rtd if mean and self.plain_tanks else None)):
            raise InputError(problems)
        return NominalRtd(rtd, fixed_shape=not shape_varies, stopped=stopped)
