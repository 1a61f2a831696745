"""The outcome of `pharmaflow read`: an export, with the statistics, gaps and flat stretches of each tag."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import pandas as pd

from pharmaflow.historian.export import Export
from pharmaflow.historian.options import ReadOptions
from pharmaflow.historian.quality.health import Stretch, flat_stretches, gaps, seems_stuck
from pharmaflow.historian.reading import read_all_batches
from pharmaflow.historian.series import Series


@dataclass(frozen=True, eq=False)
class TagInspection:
    """A tag as it was logged, before any resampling."""

    name: str
    series: Series
    gaps: list[Stretch]
    flat_stretches: list[Stretch]
    stuck: bool
    """Whether the tag usually moves, so that its flat stretches suggest a stuck instrument."""
    statistics: dict[str, Any]
    """The tag's entry in `summary.json`."""


@dataclass(frozen=True, eq=False)
class Inspection:
    """An export as it was logged and as it was resampled. The two are one object if no resampling was asked for."""

    logged: Export
    resampled: Export
    resampling_period: float | None
    resampling_method: str
    tags: list[TagInspection]


def _inspect_tag(name: str, series: Series) -> TagInspection:
    values = series.values[series.good]
    numeric = len(values) and not series.is_text
    own_gaps, flat = gaps(series), flat_stretches(series)
    statistics = {
        "unit": series.unit,
        "good": len(values),
        "bad": len(series.good) - len(values),
        "mean": float(values.mean()) if numeric else None,
        "min": float(values.min()) if numeric else None,
        "max": float(values.max()) if numeric else None,
        "period": series.period,
        "gaps": len(own_gaps),
        "flat_stretches": len(flat),
    }
    return TagInspection(name, series, own_gaps, flat, bool(flat and seems_stuck(series)), statistics)


def inspect_export(source: str | PathLike[str] | pd.DataFrame, **options: Any) -> Inspection:
    """Read a file or a DataFrame. The options are those of `pharmaflow read`, and None stands for the default."""
    given = ReadOptions(**{name: value for name, value in options.items() if value is not None})
    logged = read_all_batches(source, given)
    method = given.resample_by or "mean"
    resampled = logged if given.resample is None else logged.resampled(given.resample, method)
    tags = [_inspect_tag(name, series) for name, series in logged.tags.items()]
    return Inspection(logged, resampled, given.resample, method, tags)
