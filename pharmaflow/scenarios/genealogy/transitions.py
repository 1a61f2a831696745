"""Each change in the mix of lots, as the product sees it. The feeders of the same components are counted together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.periods import NO_PERIODS, merge_periods
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.genealogy.passing import Shares


class Transition(NamedTuple):
    """A lot change as the product sees it. A time that the run does not reach is None."""

    feeder: str
    old: str
    new: str
    changed: float
    start: float | None
    end: float | None
    mass: float


@dataclass
class Change:
    """A change of a feeder's lot, or a changeover: a change in which of a component's feeders run.

    It starts when the material from after it exceeds the lower bound at the place of tracing. From then on, the product
    is mixed whenever the material from before it exceeds what the upper bound leaves.
    """

    feeders: list[str]
    old: str
    new: str
    changed: float
    """The earliest that it may have been made."""
    reported: float | None = None
    """When a log that had a gap gave the new lot."""
    last_old: int = -1
    first_new: int = -1
    """For a change of lot, the last of the feeder's parcels that may be the old lot, and the first that may be new."""
    marker: str = ""
    """For a changeover, the tracer of all that its component's feeders deliver after it."""
    before: list[str] = field(default_factory=list)
    after: list[str] = field(default_factory=list)
    """For a changeover, the lots that are delivered on either side of it."""
    void_from: float | None = None
    """When it was undone. That cancels it, unless it has reached the product by then."""
    void_with: int | None = None
    """The earlier change whose cancelling cancels it too."""
    part_of: int | None = None
    """The change that it is listed with."""
    start: float | None = None
    end: float | None = None
    mass: float = 0.0
    is_mixed: bool = False
    is_open: bool = True
    is_void: bool = False

    def follow(self, shares: Shares, old: Array, new: Array, bounds: tuple[float, float]) -> tuple[Array, bool]:
        """Return the periods in which the product is mixed, and whether the first of them is the start."""
        low, rest = bounds[0], 1 - bounds[1]
        is_starting = self.start is None
        if self.start is None:
            arrivals = shares.periods_above(new, low, low, was_above=False)
            if not len(arrivals := arrivals[arrivals[:, 1] > self.changed]):
                return NO_PERIODS, False
            self.start = self.end = max(float(arrivals[0, 0]), self.changed)
            if self.void_from is not None and self.start >= self.void_from:
                self.is_void = True
                return NO_PERIODS, False
        mixed = shares.periods_above(old, rest, rest, was_above=self.is_mixed)
        mixed = merge_periods(np.maximum(mixed, self.start))
        self.is_mixed = bool(len(mixed)) and bool(mixed[-1, 1] >= shares.until)
        self.end = float(mixed[-1, 1]) if len(mixed) else self.end
        return mixed, is_starting

    def covers(self, t: float, tolerance: float) -> bool:
        return self.start is not None and self.end is not None and self.start - tolerance <= t <= self.end + tolerance

    def completes(self, earlier: "Change", tolerance: float) -> bool:
        """Return whether this is one change with an earlier one of its component that is under way when it starts.

        A duty feeder may stop a little after its standby starts, and a standby may start with a lot that it was given
        while it was idle.
        """
        if earlier.is_void or not earlier.marker or self.start is None or not earlier.covers(self.start, tolerance):
            return False
        if self.marker:
            return {*earlier.before} < {*earlier.after} and {*self.after} < {*self.before}
        return self.end == self.start and self.new in earlier.after


def changeover(feeders: list[str], before: list[str], after: list[str], at: float, marker: str) -> Change:
    """Return the change from delivering some lots to delivering others, each listed oldest first."""
    leaving, coming = [lot for lot in before if lot not in after], [lot for lot in after if lot not in before]
    old, new = ", ".join(leaving or before), coming[0] if coming else ", ".join(after)
    return Change(feeders, old, new, at, marker=marker, before=before, after=after)


def unforeseen_changes(
    shares: Shares, lots: Mapping[str, Array], present: list[str], bounds: tuple[float, float], known: Sequence[Change]
) -> tuple[list[tuple[float, str, str, str]], list[str]]:
    """Find where a lot comes or goes outside any known change, as it does when a splitter opens another line.

    Return the time, the lot and the lots before and after for each, and then the lots that are present at the end.
    """
    rest, edges = 1 - bounds[1], []
    for lot, passed in lots.items():
        periods = shares.periods_above(passed, max(bounds[0], rest), rest, was_above=lot in present).tolist()
        if lot in present and not (periods and periods[0][0] == shares.since):
            periods.insert(0, [shares.since] * 2)
        edges += [(start, True, lot) for start, _ in periods[lot in present :]]
        edges += [(end, False, lot) for _, end in periods if end < shares.until]
    found, first_flow = [], None if present else shares.first_flow()
    for at, comes, lot in sorted(edges):
        after = [*present, lot] if comes else [other for other in present if other != lot]
        tolerance = shares.spacing_at(at)
        is_first = first_flow is not None and at <= first_flow + tolerance
        if present and after and not (is_first or any(change.covers(at, tolerance) for change in known)):
            found.append((at, lot, ", ".join(present), ", ".join(after)))
        present = after
    return found, present


def list_transitions(changes: Sequence[Change]) -> list[Transition]:
    """Return the changes in the order in which they were made."""
    listed: dict[int, Transition] = {}
    for index, change in enumerate(changes):
        if change.is_void or (change.start is None and (change.void_from, change.void_with) != (None, None)):
            continue
        end, changed = None if change.is_mixed else change.end, change.reported or change.changed
        listed[index] = Transition(change.feeders[0], change.old, change.new, changed, change.start, end, change.mass)
    for index, change in enumerate(changes):
        if change.part_of in listed and index in listed:
            whole, part = listed[change.part_of], listed.pop(index)
            end = None if None in (whole.end, part.end) else max(whole.end or 0.0, part.end or 0.0)
            listed[change.part_of] = whole._replace(end=end, mass=whole.mass + part.mass)
    return sorted(listed.values(), key=lambda transition: transition.changed)
