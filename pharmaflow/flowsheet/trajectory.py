"""A solved scenario: each tag over time, whichever route found it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array

Route = Literal["auto", "integrate", "convolve", "collocate"]


class Crossing(NamedTuple):
    """The instant at which one of a unit's `sheet.when` conditions came true."""

    at: float
    unit: str
    label: str


class Balance(NamedTuple):
    """One component's account over the run, in kg."""

    first: float
    fed: float
    made: float
    left: float
    last: float

    @property
    def supplied(self) -> float:
        return self.first + self.fed + max(self.made, 0.0)

    @property
    def lost(self) -> float:
        return self.fed + self.made - self.left - (self.last - self.first)


@dataclass(frozen=True, eq=False)
class Trajectory:
    scenario: Scenario
    route: Route
    time: Array
    series: Mapping[str, Array]
    """Results in SI. NaN marks a fraction where nothing flows."""
    balances: Mapping[str, Balance]
    warnings: Sequence[str] = ()
    crossings: Sequence[Crossing] = ()
    approximations: Mapping[str, float] = field(default_factory=dict)
    """For each RTD that the route approximates, a bound on the error of its response to a unit step."""
    gradients: Mapping[str, Array] = field(default_factory=dict)
    """For each tag, its derivatives: a row for each time, a column for each direction asked for."""

    def __getitem__(self, tag: str) -> Array:
        """A result, or a parameter's value over time."""
        if tag in self.series:
            return self.series[tag]
        if tag not in self.scenario.numbers:
            self.scenario.reading(tag)
        if tag in self.scenario.readings or tag in self.scenario.drivers:
            raise KeyError(f"{tag} was not among the tags that were solved for")
        if tag in self.scenario.inputs:
            return self.scenario.inputs[tag].at(self.time)
        return np.full(len(self.time), self.scenario.numbers[tag])

    @property
    def balance_error(self) -> float:
        """The worst component's lost mass, as a share of all that was supplied of it."""
        # A component that is never supplied is measured against a tiny fraction of the whole.
        mass_floor = 1e-9 * sum(balance.supplied for balance in self.balances.values()) or 1e-300
        return max((b.lost / max(b.supplied, mass_floor) for b in self.balances.values()), key=abs, default=0.0)
