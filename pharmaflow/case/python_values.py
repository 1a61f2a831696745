"""Values that only Python can put in a case, such as a DataFrame, turned into what a case file holds.

A DataFrame becomes a Parquet file that is kept in memory. The case reads that very file, so it gives the same results
before and after it is saved.
"""

import hashlib
import os
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pharmaflow.errors import InputError
from pharmaflow.quantities import to_text

if TYPE_CHECKING:
    import pandas as pd


def to_case_value(value: Any, frames: dict[str, bytes]) -> Any:
    """Copy a value, or nested tables and lists. Each DataFrame is added to `frames`, and its name takes its place."""
    if value is None or isinstance(value, str | float):
        return value
    if isinstance(value, Mapping):
        return {key: to_case_value(item, frames) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [to_case_value(item, frames) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    pandas, numpy = sys.modules.get("pandas"), sys.modules.get("numpy")
    if pandas and isinstance(value, pandas.DataFrame):
        content = _to_parquet(value)
        name = f"DataFrame-{hashlib.sha256(content).hexdigest()[:12]}.parquet"
        frames[name] = content
        return name
    if (numpy and isinstance(value, numpy.ndarray) and value.ndim) or (pandas and isinstance(value, pandas.Index)):
        return [to_case_value(item, frames) for item in value]
    return to_text(value)


def _to_parquet(frame: "pd.DataFrame") -> bytes:
    import pandas as pd
    import pyarrow as pa

    from pharmaflow.historian.formats.workbook import cell_text

    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"the DataFrame has two columns named {repeated!r}; rename or drop one")
    frame = frame.copy()
    frame.attrs = {}
    for name, cells in frame.items():
        # A Parquet column has one type, and a log may have "Bad" among its numbers. The reader takes text apart.
        if pd.api.types.is_object_dtype(cells):
            frame[name] = cells.map(cell_text, na_action="ignore").astype("string")
    try:
        return frame.to_parquet()
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"the DataFrame must hold only numbers, text and times: {error}") from None
