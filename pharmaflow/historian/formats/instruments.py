"""Files whose preamble says how to read them: LabVIEW measurement files and Studio 5000 trends."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.formats.grid import HEAD_ROWS, ArrowColumn, Grid, ReadNotes, to_mask

LABVIEW = "LabVIEW Measurement"
_OPENS_PREAMBLE = re.compile(r"Channels|Notes|LabVIEW|Test_|UUT_|\*\*\*")


def labview_separator(text: bytes) -> str | None:
    found = re.match(rb'"?LabVIEW Measurement.*[\r\n]+"?Writer_Version"?([\t,;])', text[:4096])
    return found[1].decode() if found else None


def apply_preamble(grid: Grid, account: ReadNotes) -> Grid:
    """Return the plain table in such a file, and any other grid as it is."""
    if grid.headings is not None or len(grid.columns) < 2:
        return grid
    labels = [(cell or "").strip() for cell in grid.columns[0][:HEAD_ROWS].to_pylist()]
    if LABVIEW in labels[:5] and "X_Value" in labels:
        account.understood["Format"] = "LabVIEW measurement file"
        return _labview_grid(grid)
    if "Header:" in labels and any(label.rstrip(":") == "Data" for label in labels[labels.index("Header:") :]):
        account.understood["Format"] = "Studio 5000 trend"
        fields = [count - 1 for count in grid.fields]
        return replace(grid, columns=grid.columns[1:], fields=fields, header_row=labels.index("Header:") + 1)
    return grid


@dataclass
class _Segment:
    """A block of samples, with the rows of the preamble that hold for it, by their labels."""

    preamble: dict[str, list[str]] = field(default_factory=dict)
    first: int = 0
    end: int = 0

    def of_channel(self, label: str, column: int) -> str:
        """A channel's entry stands above its values. Some programs write only the first."""
        cells = self.preamble.get(label, [])
        return (cells[column] if column < len(cells) else "") or next(filter(None, cells[1:]), "")

    def number(self, label: str, column: int) -> float:
        try:
            return float(self.of_channel(label, column).replace(",", "."))
        except ValueError:
            cause = f"X_Value is empty, and the preamble has no number for {label}"
            raise InputError(cause, where=f"row {self.first + 1}") from None

    def began(self, column: int) -> pd.Timestamp:
        stamp = f"{self.of_channel('Date', column)} {self.of_channel('Time', column)[:15].replace(',', '.')}"
        return pd.to_datetime(stamp, errors="coerce", yearfirst=True)


def _find_segments(grid: Grid) -> list[_Segment]:
    rows = np.flatnonzero(to_mask(pc.match_substring_regex(grid.columns[0], r"^\s*([A-Za-z*][\w* ]{3,}|X0)")))
    cells = zip(*(column.take(rows).to_pylist() for column in grid.columns), strict=True)
    segments: list[_Segment] = []
    preamble: dict[str, list[str]] = {}
    for row, end, raw in zip(rows.tolist(), [*rows[1:].tolist(), len(grid.columns[0])], cells, strict=True):
        words = [(cell or "").strip() for cell in raw]
        preamble[words[0]] = words
        if words[0] == "X_Value" or (segments and end > row + 1 and words[0].startswith("***End")):
            segments.append(_Segment(dict(preamble), row + 1, end))
            if preamble["X_Value"] != segments[0].preamble["X_Value"]:
                cause = "another table starts here, with other channels; give each table a file of its own"
                raise InputError(cause, where=f"row {row + 1}")
        elif segments and segments[-1].end == row and not _OPENS_PREAMBLE.match(words[0]):
            raise InputError(f"{quoted(words[0])} is neither a time nor a part of a preamble", where=f"row {row + 1}")
    return segments


def _channel_times(grid: Grid, segments: list[_Segment], time_column: int, column: int) -> np.ndarray:
    """Return each row's time: its X_Value, or else X0 and Delta_X. Segments that start again go by their stamps."""
    written = pc.replace_substring(grid.columns[time_column], ",", ".").to_pandas()
    written = pd.to_numeric(written, errors="coerce").to_numpy(dtype=float)
    filled = np.any([to_mask(cells.is_valid()) for cells in grid.columns], axis=0)
    times, blocks = np.full(len(written), np.nan), []
    for segment in segments:
        rows = segment.first + np.flatnonzero(filled[segment.first : segment.end])
        if np.isnan(written[rows]).all() and len(rows) and grid.columns[column][rows[0] : segment.end].drop_null():
            times[rows] = segment.number("X0", column) + (rows - rows[0]) * segment.number("Delta_X", column)
        else:
            times[rows] = written[rows]
        if len(rows := rows[~np.isnan(times[rows])]):
            blocks.append((segment, rows))
    if len(blocks) > 1 and (np.diff(times[~np.isnan(times)]) <= 0).any():
        began = [segment.began(column) for segment, _ in blocks]
        for stamp, (_, rows) in zip(began[1:], blocks[1:], strict=True) if not pd.isna(began).any() else []:
            times[rows] += (stamp - began[0]).total_seconds() + times[blocks[0][1][0]] - times[rows[0]]
    return times


def _labview_grid(grid: Grid) -> Grid:
    """Give the channels their times and units. The preamble's rows are left empty, to keep the rows' numbers."""
    segments = _find_segments(grid)
    first, names = segments[0], segments[0].preamble["X_Value"]
    if (dimension := first.of_channel("X_Dimension", 1)) not in ("", "Time"):
        raise InputError(f"its X_Dimension is {quoted(dimension)}, so it is no record against time")
    is_sample = np.zeros(len(grid.columns[0]), dtype=bool)
    for segment in segments:
        is_sample[segment.first : segment.end] = True
    unit_of_time = first.of_channel("X_Unit_Label", 1) or "s"
    columns: list[ArrowColumn] = []
    headings, time_column, last_times = [], 0, None
    for index, name in enumerate(names):
        cells = pc.if_else(pa.array(is_sample), grid.columns[index], None)
        if name == "X_Value":
            time_column = index
        elif cells.null_count < len(cells):
            is_comment = name == "Comment"
            times = last_times if is_comment else _channel_times(grid, segments, time_column, index)
            if times is not None and (last_times is None or not np.array_equal(times, last_times, equal_nan=True)):
                columns.append(pa.array(last_times := times, from_pandas=True))
                headings.append(f"time [{unit_of_time}]")
            # Where each channel has its own X_Value, its unit may stand above that.
            units = first.preamble.get("Y_Unit_Label", [])
            unit = "" if is_comment or not units else units[index] or (units[time_column] if time_column else "")
            columns.append(cells)
            headings.append(f"{name} [{unit}]" if unit else name)
    decimal = first.of_channel("Decimal_Separator", 1)
    return Grid(columns, headings, grid.separator, decimal=decimal if decimal in (".", ",") else None)
