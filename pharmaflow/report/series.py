"""A run's tags as pandas Series, for `result[tag]`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from pharmaflow.flowsheet.signals import Array
    from pharmaflow.scenarios.run import Run


def tabulate_series(tag: str, time: Array, values: Array) -> pd.Series:
    """Return a copy of values in SI, named after their tag and indexed by seconds."""
    return pd.Series(values, index=pd.Index(time, name="time [s]", copy=True), name=tag, copy=True)


def tabulate_tag(run: Run, tag: str) -> pd.Series:
    """Return any result or numeric parameter of a run at its output times."""
    return tabulate_series(tag, run.trajectory.time[run.rows], run.trajectory[tag][run.rows])
