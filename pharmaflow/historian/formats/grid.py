"""A file's cells before anything is known of their meaning, and the account kept of reading it."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate, zip_longest
from typing import TypeAlias, TypeVar

import numpy as np
import pyarrow as pa

T = TypeVar("T")
ArrowColumn: TypeAlias = pa.Array | pa.ChunkedArray
MOST_COLUMNS = 20_000
HEAD_ROWS = 500
"""How far down the header is looked for."""


@dataclass
class ReadNotes:
    """What the reader found and assumed, for the report."""

    understood: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    formats_unknown: bool = False
    """True for a workbook of which only the stored values are known, so that 15 % is read as 0.15."""

    def warn(self, sentence: str) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)


@dataclass(frozen=True)
class Grid:
    """Arrow columns of equal length, in which an empty cell is null. Item 0 is the file's row 1."""

    columns: Sequence[ArrowColumn]
    headings: Sequence[str] | None = None
    """Given only where the format keeps them apart from the cells, which may then be numbers and stamps."""
    separator: str = ""
    fields: Sequence[int] = ()
    """How many fields each of the first rows of a text file has."""
    header_row: int | None = None
    decimal: str | None = None
    """These two are given only where the format states them."""

    def head(self, count: int) -> list[tuple[str, ...]]:
        cells = [[(cell or "").strip() for cell in column[:count].to_pylist()] for column in self.columns]
        return list(zip(*cells, strict=True))


def rows_to_columns(rows: Sequence[Sequence[str]], width: int = 0) -> list[ArrowColumn]:
    """Turn rows of any length into at least `width` columns."""
    columns = [pa.array([cell or None for cell in cells], pa.string()) for cells in zip_longest(*rows)]
    return columns + [pa.nulls(len(rows), pa.string())] * (width - len(columns))


def is_text(cells: ArrowColumn) -> bool:
    return bool(pa.types.is_string(cells.type))


def to_mask(flags: ArrowColumn) -> np.ndarray:
    """Convert Arrow's booleans to NumPy's, with False for null."""
    return np.array(flags.fill_null(False).to_numpy(zero_copy_only=False))


def map_chunks(work: Callable[[pa.Array, int], T], cells: ArrowColumn) -> list[T]:
    """Call `work` with each chunk of a column and the index of its first cell, on several threads if it is long."""
    chunks = cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
    firsts = accumulate(map(len, chunks), initial=0)
    if len(cells) < 100_000:
        return list(map(work, chunks, firsts))
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return list(pool.map(work, chunks, firsts))


def translate_bytes(chunk: pa.Array, table: bytes) -> pa.Array:
    """Return a chunk of text with its bytes replaced through a table, all at once."""
    valid, offsets, data = chunk.buffers()
    changed = pa.py_buffer(data.to_pybytes().translate(table) if data else b"")
    return pa.Array.from_buffers(pa.string(), len(chunk), [valid, offsets, changed], offset=chunk.offset)


def factorise(cells: ArrowColumn) -> tuple[np.ndarray, list[str]]:
    """Return a column as indices into its distinct texts, trimmed. An empty cell is the text ""."""
    if pa.types.is_floating(cells.type):
        # Whole numbers become floats beside a missing one, and a long lot number must not gain an exponent.
        with suppress(pa.ArrowInvalid):
            cells = cells.cast(pa.int64())
    coded = cells.cast(pa.string()).fill_null("").dictionary_encode()
    coded = coded.combine_chunks() if isinstance(coded, pa.ChunkedArray) else coded
    distinct: dict[str, int] = {}
    merged = [distinct.setdefault(text.strip(), len(distinct)) for text in coded.dictionary.to_pylist()]
    return np.array(merged, dtype=np.int32)[coded.indices.to_numpy()], list(distinct)


def group_rows(codes: np.ndarray, count: int) -> list[np.ndarray]:
    """Return the positions of each code, in order."""
    if count <= 4:
        return [np.flatnonzero(codes == code) for code in range(count)]
    # NumPy sorts 16-bit integers by radix, in linear time.
    order = np.argsort(codes.astype(np.uint16) if count < 2**16 else codes, kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes, minlength=count))[:-1])


def pluralise(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def list_some(items: Sequence[str], most: int = 4) -> str:
    """Return the first few of a list, and how many more there are."""
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")
