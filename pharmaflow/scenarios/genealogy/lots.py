"""Which lot each feeder takes in, as parcels: the lots in the order and for the periods in which they were fed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.operating_state import standby_partners
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import TICK, Array
from pharmaflow.flowsheet.unit import MaterialSource
from pharmaflow.scenarios.tracking.flow_paths import FlowPaths
from pharmaflow.scenarios.tracking.stretch import Stretch

UNNAMED, UNKNOWN = "(no lot)", "(unknown lot)"


class TracerAccount(NamedTuple):
    """A tracer's mass balance in kg: first + fed + returned = passed + elsewhere + inside.

    `first` is what the plant held at 0 s, and `inside` is what it holds at the end.
    """

    first: float
    fed: float
    returned: float
    """What had passed the place of tracing, and came back by a recycle."""
    passed: float
    elsewhere: float
    inside: float

    @classmethod
    def of(cls, first: float, fed: float, returned: float, passed: float, elsewhere: float) -> "TracerAccount":
        return cls(first, fed, returned, passed, elsewhere, first + fed + returned - passed - elsewhere)


@dataclass
class Parcel:
    """One lot as one feeder took it in over one period, which has a tracer of its own. A pulse is a parcel too."""

    feeder: str
    lot: str
    start: float
    end: float | None = None
    is_doubtful: bool = False
    """Whether it was taken in while the log could not say which lot it was."""
    totals: list[float] = field(default_factory=lambda: [0.0] * 5)
    """Its account so far, without what is inside."""


def first_lot(scenario: Scenario, feeder: str) -> str:
    return getattr(scenario.plant.units[feeder], "lot", None) or UNNAMED


def changes_lots(scenario: Scenario) -> bool:
    """Return whether any feeder changes its lot during the run, or may take over from one that has another lot."""
    for name, unit in scenario.plant.units.items():
        if isinstance(unit, MaterialSource) and scenario.contexts[name].changes("rate"):
            partners = standby_partners(scenario.plant, name)
            if any(first_lot(scenario, other) != first_lot(scenario, name) for other in partners):
                return True
    return any(
        lot != first_lot(scenario, name) and at < scenario.duration
        for name in scenario.contexts
        for at, lot in scenario.labels.get(f"{name}.lot", ())
    )


def label_states(
    stretch: Stretch, lot: str, labels: Sequence[tuple[float, str]], outages: Array
) -> Iterator[tuple[float, str, bool]]:
    """Yield the times in a stretch from which a label may be new, with its value and whether that is in doubt.

    `lot` is its value until the first of the `labels`.
    """
    doubts = stretch.clip(outages)
    times = {stretch.start, *doubts.ravel().tolist(), *(max(at, stretch.start) for at, _ in labels)}
    for time in sorted(time for time in times if time < stretch.end):
        given = [label for at, label in labels if at <= time + TICK]
        yield (
            time,
            given[-1] if given else lot,
            bool(((doubts[:, 0] <= time + TICK) & (time + TICK < doubts[:, 1])).any()),
        )


def add_impulse(
    paths: FlowPaths, stretch: Stretch, entering: dict[str, Array], at: float, into: str, key: str, mass: float
) -> None:
    """Add to `entering` a mass that is dropped into a unit within a stretch, in the interval that ends at that time."""
    if into in paths.units:
        flow = entering.setdefault(into, np.zeros((1, paths.channel_count, len(stretch.widths))))
        flow[0, paths.channel[key], max(int(stretch.time.searchsorted(at - TICK / 2)) - 1, 0)] += mass


def is_due(stretch: Stretch, at: float) -> bool:
    return stretch.start + TICK / 2 < at <= stretch.end + TICK / 2 or at == stretch.start == 0


def lumps_from(paths: FlowPaths, stretch: Stretch, feeder: str, start: float, end: float) -> dict[str, Array]:
    """Return the lumps that fall from a feeder into the next unit within a stretch and a period."""
    context, entering = paths.scenario.contexts[feeder], dict[str, Array]()
    for at, key, mass in context.impulses:
        if start <= at < end and is_due(stretch, at):
            destination = context.unit.destinations()[context.unit.outlets[0]] or ""
            add_impulse(paths, stretch, entering, at, destination.partition(".")[0], key, mass)
    return entering
