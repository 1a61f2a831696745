"""Delimited text as a grid. Python's lenient parser takes the head and odd rows, and Arrow the bulk."""

import csv
import io
import re
from collections import Counter
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pharmaflow.errors import InputError
from pharmaflow.historian.formats.grid import HEAD_ROWS, MOST_COLUMNS, Account, Grid, columns_of, mask
from pharmaflow.historian.layout.table import Kind, kind_of
from pharmaflow.historian.options import SEPARATOR_NAMES, ReadOptions, option

NO_SEPARATOR = "\x1f"
MOST_CELLS = 500_000_000
_NAMES = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", NO_SEPARATOR: "none (one column)", " ": "spaces"}
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


def delimited_grid(text: bytes, options: ReadOptions, account: Account) -> Grid:
    """The cells of UTF-8 text."""
    declared = re.match(rb'"?sep=([\t -/:-@|])"?[\t;,]*(?=[\r\n])', text[:64], re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
    lines = [line[0].decode() for line in islice(_LINE.finditer(text), HEAD_ROWS)]
    if options.separator:
        separator = SEPARATOR_NAMES.get(options.separator.lower(), options.separator)
    else:
        separator = declared[1].decode() if declared else _sniffed(lines, options)
    account.understood["Separator"] = _NAMES.get(separator, separator)
    if separator == " ":
        return _grid(_tabbed(text, lines), "\t", account)
    return _grid(text, separator, account)


def _rows(text: str, separator: str, first_row: int = 1) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        for row in csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True):
            rows.append(row)
    except csv.Error:
        raise _unclosed(first_row + len(rows)) from None
    return rows


def _unclosed(row: int) -> InputError:
    return InputError("a field runs on past the end of its row; is a closing quote missing?", where=f"row {row}")


def _sniffed(lines: list[str], options: ReadOptions) -> str:
    """The separator that leaves the most text in cells that are numbers or stamps."""
    valued = [line.rstrip("\r\n")[:2000] for line in lines if re.search(r"\d", line)]
    sample = valued[:: len(valued) // 40 + 1]

    def score(separator: str) -> int:
        rows = [_rows(line, separator)[0] for line in sample]
        if separator == NO_SEPARATOR:
            return sum(len(cell) for (cell, *_) in rows if kind_of(cell.strip()) is Kind.NUMBER)
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row]
        return sum(len(cell) for cell in cells if kind_of(cell) in (Kind.NUMBER, Kind.STAMP)) if cells else -1

    best = max(_NAMES, key=score)
    return "," if best == NO_SEPARATOR and _two_whole_columns(lines, options) else best


def _two_whole_columns(lines: list[str], options: ReadOptions) -> bool:
    """Whether lines such as "5,3" or "0.250,3" are two fields and not one number with a decimal comma."""
    pair = re.compile(r"(-?\d+(?:\.\d{3})?),[\d.]+")
    pairs = {at: found for at, line in enumerate(lines) if (found := pair.fullmatch(line.strip()))}
    if not pairs or options.decimal == ",":
        return False
    above = [line for line in lines[: min(pairs)] if line.strip()]
    if any("," in line for line in above[-2:]):
        return True
    firsts = [float(found[1]) for found in pairs.values()]
    return options.period is None and all(a < b for a, b in pairwise(firsts))


def _tabbed(text: bytes, lines: list[str]) -> bytes:
    """Columns that are set apart by spaces, with tabs in their place."""
    valued = [line.strip() for line in lines if re.search(r"\d", line)]
    cells = [cell for line in valued[-5:] for cell in re.split(r"\s{2,}", line)]
    padded = all(kind_of(cell) is not Kind.TEXT or not re.search(r"\d\S* | \S*\d", cell) for cell in cells)
    gap = rb"[ \t]{2,}|\t" if padded else rb'("[^"\n]*")|[ \t]+(?![ \t(\[]|[AaPp][Mm]\b)'
    text = re.sub(rb"(?m)^#?[ \t]+", b"", text)
    return re.sub(gap, b"\t" if padded else lambda found: found[1] or b"\t", text)


def _grid(text: bytes, separator: str, account: Account) -> Grid:
    cut = max((line.end() for line in islice(_LINE.finditer(text), HEAD_ROWS)), default=0)
    # Arrow takes a quote after a space as part of the field.
    if text.count(b'"', 0, cut) % 2 or f'{separator} "'.encode() in text[:cut]:
        cut = len(text)
    head = _rows(text[:cut].decode(), separator)
    fields = [len(row) for row in head]
    _check_size(len(head), max(fields, default=0))
    usual = Counter(filter(None, fields[-100:])).most_common(1)[0][0] if any(fields[-100:]) else 1
    columns = columns_of(head)
    if cut < len(text):
        bulk = _bulk(pa.py_buffer(text)[cut:], separator, usual, len(head), quotes=text.find(b'"', cut) >= 0)
        _check_size(len(head) + len(bulk[0]), max(len(bulk), len(columns)))
        columns += [pa.nulls(len(head), pa.string())] * (len(bulk) - len(columns))
        bulk += [pa.chunked_array([pa.nulls(len(bulk[0]), pa.string())])] * (len(columns) - len(bulk))
        columns = [pa.chunked_array([top, *rest.chunks]) for top, rest in zip(columns, bulk, strict=True)]
    if b'"' in text and columns and text.count(b"\n" if b"\n" in text else b"\r") > len(columns[0]):
        _check_quotes(columns, separator)
    last = text[-2000:].decode(errors="ignore").splitlines()[-1:]
    if (
        last
        and text[-1:] not in b"\r\n"
        and len(set(fields[-6:-1])) == 1
        and 1 < len(_rows(last[0], separator)[0]) < usual
    ):
        account.warn(
            "The last row has fewer fields than the others. If the file was cut short, its last value may be too."
        )
    return Grid(columns, separator=separator, fields=fields)


def _check_size(rows: int, width: int) -> None:
    if width > MOST_COLUMNS:
        raise InputError(
            f"has a row of {width:,} fields, and the limit is {MOST_COLUMNS:,}; check {option('separator')}"
        )
    if rows * width > MOST_CELLS:
        raise InputError(f"has {rows:,} rows of up to {width:,} fields, and the limit is {MOST_CELLS:,} cells")


def _check_quotes(columns: list[Any], separator: str) -> None:
    """Refuse a quoted field that has swallowed the rows after it."""
    swallowed = rf"[\r\n][^\r\n]*(\d\x{{{ord(separator):x}}}|\x{{{ord(separator):x}}} ?-?\d)|[\r\n][\d.,-]+[\r\n]"
    for column in columns:
        if len(rows := np.flatnonzero(mask(pc.match_substring_regex(column, swallowed)))):
            raise _unclosed(rows[0] + 1)


def _bulk(text: Any, separator: str, width: int, above: int, *, quotes: bool) -> list[Any]:
    """The rows below the head, with those of another width put back in their places."""
    names = [str(index) for index in range(width)]
    odd: list[tuple[int, str]] = []

    def set_aside(row: Any) -> str:
        odd.append((row.number, row.text))
        return "skip"

    def parsed(*, evenly: bool) -> Any:
        # Arrow numbers the rows that it sets aside only when it runs on one thread.
        return pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=evenly, block_size=2 << 20),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=quotes,
                ignore_empty_lines=False,
                invalid_row_handler=None if evenly else set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )

    try:
        return list(parsed(evenly=True).columns)
    except pa.ArrowInvalid:
        pass
    try:
        even = list(parsed(evenly=False).columns)
    except pa.ArrowInvalid:
        return [pa.chunked_array([c]) for c in columns_of(_rows(text.to_pybytes().decode(), separator, above + 1))]
    rows = [(_rows(line, separator, above + number) or [[]])[0] for number, line in odd]
    count = len(even[0])
    _check_size(count + len(rows), max(map(len, rows), default=0))
    others = columns_of(rows, width)
    even += [pa.chunked_array([pa.nulls(count, pa.string())])] * (len(others) - width)
    order = np.insert(np.arange(count), [n - 1 - i for i, (n, _) in enumerate(odd)], count + np.arange(len(odd)))
    return [pa.chunked_array([*a.chunks, b]).take(order) for a, b in zip(even, others, strict=True)]
