"""The pieces of work that a study hands out, and the rows that come back."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pharmaflow.flowsheet.signals import Array


@dataclass(frozen=True)
class Row:
    """What one run gave, in SI."""

    run: int
    failure: str = ""
    metrics: Mapping[str, float] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    route: str = ""
    balance_error: float = math.nan
    duration: float = math.nan
    trends: Mapping[str, Array] = field(default_factory=dict)
    """Each tag at the middles of equal intervals of the duration."""


class RunRequest(NamedTuple):
    """The number of a run, and the changes to the case that make it."""

    run: int
    changes: Mapping[str, Any]
    keeps_trends: bool

    def lost(self, cause: str) -> list[Row]:
        """Return what to record if no worker survives the task."""
        return [Row(self.run, cause)]


class EnsembleRequest(NamedTuple):
    """Runs to solve together. It gives no row for a run that fails or that must be solved alone.

    A run's last digits depend on the others in its ensemble. So the members are always the same, and a study that
    resumes asks only for the rows that are `wanted`.
    """

    members: Sequence[RunRequest]
    wanted: Collection[int]

    def lost(self, cause: str) -> list[Row]:
        """The runs are tried again one by one, which shows the one at fault."""
        return []


Task = RunRequest | EnsembleRequest
