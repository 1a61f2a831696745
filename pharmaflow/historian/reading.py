"""From a file or a DataFrame to an Export."""

import hashlib
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pharmaflow.historian.export import Export
from pharmaflow.historian.options import ReadOptions, seconds_in
from pharmaflow.historian.series import Series


def read(source: str | PathLike[str] | pd.DataFrame, **options: Any) -> Export:
    """Read a clean wide table."""
    given = ReadOptions(**{key: value for key, value in options.items() if value is not None})
    if isinstance(source, pd.DataFrame):
        name, content, table = "DataFrame", source.to_csv().encode(), source
    else:
        name, content, table = (
            Path(source).name,
            Path(source).read_bytes(),
            pd.read_csv(source, sep=None, engine="python"),
        )

    def split(heading: str) -> tuple[str, str | None]:
        if heading.endswith((")", "]")):
            at = max(heading.rfind("("), heading.rfind("["))
            return heading[:at].strip(), heading[at + 1 : -1] or None
        return heading, None

    clock, origin = None, None
    if given.period:
        time = np.arange(len(table)) * float(given.period)
    else:
        clock = next((c for c in table if given.time in (c, split(c)[0])), table.columns[0])
        if pd.api.types.is_numeric_dtype(table[clock]):
            time = table[clock].to_numpy(float) * (seconds_in(given.time_unit or split(clock)[1] or "s") or 1.0)
        else:
            stamps = pd.to_datetime(table[clock])
            origin = stamps.min()
            time = (stamps - origin).dt.total_seconds().to_numpy()
    tags = {}
    for heading in table:
        if heading != clock:
            there = table[heading].notna().to_numpy()
            values = pd.to_numeric(table[heading], errors="coerce").to_numpy(float)[there]
            tags[split(heading)[0]] = Series(*split(heading), time[there], values, np.isfinite(values), heading)
    return Export(name, hashlib.sha256(content).hexdigest(), tags, origin, float(np.ptp(time)))
