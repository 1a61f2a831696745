"""Delimited text as a grid. Python's lenient parser takes the head and odd rows, and Arrow the bulk."""

import csv
import io
import re
from collections import Counter
from itertools import islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pharmaflow.errors import InputError
from pharmaflow.historian.cells.kinds import CellKind, kind_of
from pharmaflow.historian.formats.grid import (
    HEAD_ROWS,
    MOST_COLUMNS,
    ArrowColumn,
    Grid,
    ReadNotes,
    rows_to_columns,
    to_mask,
)
from pharmaflow.historian.formats.instruments import labview_separator
from pharmaflow.historian.options import SEPARATOR_NAMES, ReadOptions, option

NO_SEPARATOR = "\x1f"
MOST_CELLS = 500_000_000
_NAMES = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", NO_SEPARATOR: "none (one column)", " ": "spaces"}
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


def delimited_grid(text: bytes, options: ReadOptions, account: ReadNotes) -> Grid:
    """Return the cells of UTF-8 text."""
    declared = re.match(rb'"?sep=([\t -/:-@|])"?[\t;,]*(?=[\r\n])', text[:64], re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
    skipped = max((options.header_row or 0) - 1, 0)
    lines = [line[0].decode() for line in islice(_LINE.finditer(text), skipped, skipped + HEAD_ROWS)]
    if options.separator:
        separator = SEPARATOR_NAMES.get(options.separator.lower(), options.separator)
    else:
        separator = declared[1].decode() if declared else labview_separator(text) or _detect_separator(lines, options)
    account.understood["Separator"] = _NAMES.get(separator, separator)
    if separator == " ":
        return _parse_grid(_spaces_to_tabs(text, lines), "\t", account)
    return _parse_grid(text, separator, account)


def _parse_rows(text: str, separator: str, first_row: int = 1) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        for row in csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True):
            rows.append(row)
    except csv.Error:
        raise _unclosed_quote_error(first_row + len(rows)) from None
    return rows


def _unclosed_quote_error(row: int) -> InputError:
    return InputError("a field runs on past the end of its row; is a closing quote missing?", where=f"row {row}")


def _detect_separator(lines: list[str], options: ReadOptions) -> str:
    """Return the separator that leaves the most text in cells that are numbers or stamps."""
    with_digits = [line.rstrip("\r\n")[:2000] for line in lines if re.search(r"\d", line)]
    sample = with_digits[:: len(with_digits) // 40 + 1]

    def score(separator: str) -> int:
        rows = [_parse_rows(line, separator)[0] for line in sample]
        if separator == NO_SEPARATOR:
            return sum(len(cell) for (cell, *_) in rows if kind_of(cell.strip()) is CellKind.NUMBER)
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row]
        return sum(len(cell) for cell in cells if kind_of(cell) in (CellKind.NUMBER, CellKind.STAMP)) if cells else -1

    best = max(_NAMES, key=score)
    return "," if best == NO_SEPARATOR and _are_two_columns(lines, options) else best


def _are_two_columns(lines: list[str], options: ReadOptions) -> bool:
    """Return whether lines such as "5,3" or "0.250,3" are two fields and not one number with a decimal comma."""
    pair = re.compile(r"(-?\d+(?:\.\d{3})?),[\d.]+")
    pairs = {row: match for row, line in enumerate(lines) if (match := pair.fullmatch(line.strip()))}
    if not pairs or options.decimal == ",":
        return False
    above = [line for line in lines[: min(pairs)] if line.strip()]
    if any("," in line for line in above[-2:]):
        return True
    first_fields = [float(match[1]) for match in pairs.values()]
    return options.period is None and all(a < b for a, b in pairwise(first_fields))


def _spaces_to_tabs(text: bytes, lines: list[str]) -> bytes:
    """Replace the spaces that set columns apart by tabs."""
    with_digits = [line.strip() for line in lines if re.search(r"\d", line)]
    cells = [cell for line in with_digits[-5:] for cell in re.split(r"\s{2,}", line)]
    padded = all(kind_of(cell) is not CellKind.TEXT or not re.search(r"\d\S* | \S*\d", cell) for cell in cells)
    gap = rb"[ \t]{2,}|\t" if padded else rb'("[^"\n]*")|[ \t]+(?![ \t(\[]|[AaPp][Mm]\b)'
    text = re.sub(rb"(?m)^#?[ \t]+", b"", text)
    return re.sub(gap, b"\t" if padded else lambda found: found[1] or b"\t", text)


def _parse_grid(text: bytes, separator: str, account: ReadNotes) -> Grid:
    head_end = max((line.end() for line in islice(_LINE.finditer(text), HEAD_ROWS)), default=0)
    # Arrow takes a quote after a space as part of the field.
    if text.count(b'"', 0, head_end) % 2 or f'{separator} "'.encode() in text[:head_end]:
        head_end = len(text)
    head = _parse_rows(text[:head_end].decode(), separator)
    field_counts = [len(row) for row in head]
    _check_size(len(head), max(field_counts, default=0))
    usual_width = Counter(filter(None, field_counts[-100:])).most_common(1)[0][0] if any(field_counts[-100:]) else 1
    columns = rows_to_columns(head)
    if head_end < len(text):
        bulk = _parse_bulk(
            pa.py_buffer(text)[head_end:], separator, usual_width, len(head), quotes=text.find(b'"', head_end) >= 0
        )
        _check_size(len(head) + len(bulk[0]), max(len(bulk), len(columns)))
        columns = _stack_columns(columns, len(head), bulk)
    if b'"' in text and columns and text.count(b"\n" if b"\n" in text else b"\r") > len(columns[0]):
        _check_quotes(columns, separator)
    if _last_row_is_short(text, separator, field_counts, usual_width):
        account.warn(
            "The last row has fewer fields than the others. If the file was cut short, its last value may be too."
        )
    return Grid(columns, separator=separator, fields=field_counts)


def _stack_columns(head: list[ArrowColumn], head_rows: int, bulk: list[pa.ChunkedArray]) -> list[ArrowColumn]:
    """Put the bulk below the head, and pad the narrower of the two with empty columns."""
    head = head + [pa.nulls(head_rows, pa.string())] * (len(bulk) - len(head))
    bulk = bulk + [pa.chunked_array([pa.nulls(len(bulk[0]), pa.string())])] * (len(head) - len(bulk))
    return [pa.chunked_array([top, *rest.chunks]) for top, rest in zip(head, bulk, strict=True)]


def _last_row_is_short(text: bytes, separator: str, field_counts: list[int], usual_width: int) -> bool:
    """Return whether the text stops within a row that is narrower than the even rows above it."""
    lines = text[-2000:].decode(errors="ignore").splitlines()
    if not lines or text[-1:] in b"\r\n" or len(set(field_counts[-6:-1])) != 1:
        return False
    return 1 < len(_parse_rows(lines[-1], separator)[0]) < usual_width


def _check_size(rows: int, width: int) -> None:
    if width > MOST_COLUMNS:
        raise InputError(
            f"has a row of {width:,} fields, and the limit is {MOST_COLUMNS:,}; check {option('separator')}"
        )
    if rows * width > MOST_CELLS:
        raise InputError(f"has {rows:,} rows of up to {width:,} fields, and the limit is {MOST_CELLS:,} cells")


def _check_quotes(columns: list[ArrowColumn], separator: str) -> None:
    """Refuse a quoted field that has swallowed the rows after it."""
    swallowed = rf"[\r\n][^\r\n]*(\d\x{{{ord(separator):x}}}|\x{{{ord(separator):x}}} ?-?\d)|[\r\n][\d.,-]+[\r\n]"
    for column in columns:
        if len(rows := np.flatnonzero(to_mask(pc.match_substring_regex(column, swallowed)))):
            raise _unclosed_quote_error(rows[0] + 1)


def _parse_bulk(text: pa.Buffer, separator: str, width: int, rows_above: int, *, quotes: bool) -> list[pa.ChunkedArray]:
    """Return the rows below the head, with those of another width put back in their places."""
    names = [str(index) for index in range(width)]
    ragged: list[tuple[int, str]] = []

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        ragged.append((row.number, row.text))
        return "skip"

    def parse(*, assume_even: bool) -> pa.Table:
        # Arrow numbers the rows that it sets aside only when it runs on one thread.
        return pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=assume_even, block_size=2 << 20),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=quotes,
                ignore_empty_lines=False,
                invalid_row_handler=None if assume_even else set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )

    try:
        return list(parse(assume_even=True).columns)
    except pa.ArrowInvalid:
        pass
    try:
        even = list(parse(assume_even=False).columns)
    except pa.ArrowInvalid:
        return [
            pa.chunked_array([c])
            for c in rows_to_columns(_parse_rows(text.to_pybytes().decode(), separator, rows_above + 1))
        ]
    rows = [(_parse_rows(line, separator, rows_above + number) or [[]])[0] for number, line in ragged]
    count = len(even[0])
    _check_size(count + len(rows), max(map(len, rows), default=0))
    ragged_columns = rows_to_columns(rows, width)
    even += [pa.chunked_array([pa.nulls(count, pa.string())])] * (len(ragged_columns) - width)
    places = [number - 1 - earlier for earlier, (number, _) in enumerate(ragged)]
    order = np.insert(np.arange(count), places, count + np.arange(len(ragged)))
    return [pa.chunked_array([*a.chunks, b]).take(order) for a, b in zip(even, ragged_columns, strict=True)]
