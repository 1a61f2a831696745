"""The whole size distribution in each unit that has size classes, at a few of a run's times."""

from typing import NamedTuple

import numpy as np

from pharmaflow.errors import errors_in_source
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.sizes import SizeGrid, grids_in
from pharmaflow.flowsheet.solve.routes import solve
from pharmaflow.scenarios.run import Run
from pharmaflow.units.balances.size_tags import suffixes

MOST_TIMES = 21


class SizeHistory(NamedTuple):
    """One component's crystals in a vessel, or in the stream that leaves another unit."""

    unit: str
    component: str
    suffix: str
    """What ends the names of its tags, such as `d50`."""
    grid: SizeGrid
    time: Array
    """The times at which there are crystals."""
    counts: Array
    """The number of crystals, or their flow, with a row for each time and a column for each class."""

    @property
    def number_shares(self) -> Array:
        return self.counts / self.counts.sum(axis=1, keepdims=True)

    @property
    def volume_shares(self) -> Array:
        volumes = self.counts * np.power(self.grid.centres, 3)
        return volumes / volumes.sum(axis=1, keepdims=True)


def solve_size_distributions(run: Run) -> list[SizeHistory]:
    """Solve once more for the classes, since keeping them at all of a long run's points would take gigabytes."""
    scenario = run.trajectory.scenario
    places = [
        (name, component, suffix, grid)
        for name, context in scenario.contexts.items()
        for component, suffix in suffixes(context.keys, getattr(context.unit, "solute", None)).items()
        for grid in grids_in(context.keys, component)
        if context.unit.is_built_in() and f"d50{suffix}" in context.readings
    ]
    if not places:
        return []
    rows = run.rows[np.unique(np.linspace(0, len(run.rows) - 1, MOST_TIMES).round().astype(int))]
    tags = [[f"{name}.{key}" for key in grid.keys(component)] for name, component, _, grid in places]
    with errors_in_source(run.case.origin.name):
        trajectory = solve(scenario, run.trajectory.time[rows], [tag for own in tags for tag in own], "integrate")
    histories = []
    for (name, component, suffix, grid), own in zip(places, tags, strict=True):
        counts = np.maximum(np.column_stack([trajectory[tag] for tag in own]), 0.0)
        has_crystals = np.isfinite(run.trajectory[f"{name}.d50{suffix}"][rows]) & (counts.sum(axis=1) > 0)
        if has_crystals.any():
            histories.append(
                SizeHistory(name, component, suffix, grid, trajectory.time[has_crystals], counts[has_crystals])
            )
    return histories
