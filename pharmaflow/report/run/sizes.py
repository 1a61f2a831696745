"""The crystal size distributions of a run, as charts and as `sizes.csv`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.quantities import show_time
from pharmaflow.report.chart import Chart
from pharmaflow.report.document import Content, Section
from pharmaflow.units.balances.size_tags import PERCENTILES

if TYPE_CHECKING:
    from pharmaflow.scenarios.simulation import Simulation
    from pharmaflow.scenarios.size_distributions import SizeHistory

MICRONS = 1e6
MOST_CURVES = 5
UNCHANGED = 1e-3
"""Two distributions are drawn as one if their cumulative shares differ by less than this."""


def _rows_to_draw(history: SizeHistory) -> list[int]:
    undersize, rows = history.volume_shares.cumsum(axis=1), [0]
    for row in np.linspace(0, len(undersize) - 1, MOST_CURVES).round().astype(int).tolist():
        if np.abs(undersize[row] - undersize[rows[-1]]).max() > UNCHANGED:
            rows.append(row)
    return rows


def _draw_distribution(history: SizeHistory) -> list[Chart]:
    grid, subject, length = history.grid, f"{history.unit}, {history.component}", "Crystal length [µm]"
    density = Chart(f"{subject}: size distribution by volume", length, "Volume density [%/µm]", half=True)
    cumulative = Chart(f"{subject}: cumulative distribution", length, "Volume undersize [%]", half=True)
    for row in _rows_to_draw(history):
        label, shares = show_time(history.time[row]), 100 * history.volume_shares[row]
        density.line(label, MICRONS * np.array(grid.centres), shares / (MICRONS * grid.width))
        cumulative.line(label, MICRONS * np.array(grid.edges), np.append(0.0, shares.cumsum()))
    return [density, cumulative]


def _tabulate_percentiles(simulation: Simulation) -> pd.DataFrame:
    trajectory, rows = simulation.run.trajectory, []
    for history in simulation.size_distributions:
        point = np.searchsorted(trajectory.time, history.time[-1])
        sizes = [MICRONS * trajectory[f"{history.unit}.d{percent}{history.suffix}"][point] for percent in PERCENTILES]
        rows.append((history.unit, history.component, show_time(history.time[-1]), *sizes))
    return pd.DataFrame(rows, columns=["Unit", "Component", "At", *(f"d{percent} [µm]" for percent in PERCENTILES)])


def build_sections(simulation: Simulation) -> list[Section]:
    if not simulation.size_distributions:
        return []
    content: list[Content] = [_tabulate_percentiles(simulation)]
    content += [chart for history in simulation.size_distributions for chart in _draw_distribution(history)]
    return [Section("Crystal sizes", content)]


def tabulate_sizes(simulation: Simulation) -> dict[str, pd.DataFrame]:
    """Return `sizes.csv`, with a row for each unit, time and class, if any unit has size classes."""
    frames = []
    for history in simulation.size_distributions:
        edges, times = MICRONS * np.array(history.grid.edges), len(history.time)
        columns = {
            "unit": history.unit,
            "component": history.component,
            "time [s]": np.repeat(history.time, history.grid.classes),
            "from [µm]": np.tile(edges[:-1], times),
            "to [µm]": np.tile(edges[1:], times),
            "volume [%]": 100 * history.volume_shares.ravel(),
            "number [%]": 100 * history.number_shares.ravel(),
        }
        frames.append(pd.DataFrame(columns))
    return {"sizes.csv": pd.concat(frames, ignore_index=True)} if frames else {}
