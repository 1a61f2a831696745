"""A file or a DataFrame as a grid. The format is recognised by content, never by the file's name."""

import hashlib
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pyarrow as pa

from pharmaflow.digest import Digest
from pharmaflow.errors import InputError, nearest, quoted
from pharmaflow.historian.cells.headings import is_unit
from pharmaflow.historian.cells.kinds import CellKind, kind_of
from pharmaflow.historian.formats.decoding import as_utf8
from pharmaflow.historian.formats.delimited import MOST_CELLS, delimited_grid
from pharmaflow.historian.formats.grid import Grid, ReadNotes, is_text
from pharmaflow.historian.formats.instruments import apply_preamble
from pharmaflow.historian.formats.workbook import cell_text, workbook_grid
from pharmaflow.historian.options import ReadOptions

MOST_BYTES = 1_000_000_000
_REFUSED = {
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!": "is compressed; unpack it first",
    rb"%PDF": "is a PDF; export the data as CSV or as a workbook",
}
_REFUSED_TEXT = {
    rb"(?i)\s*<(\?xml|!doctype|html|table|meta|head)": "is a web page or XML; save it as CSV from a spreadsheet",
    rb'\s*(\[\s*)?\{\s*"': "is JSON; export the data as CSV, or load it into a DataFrame",
}


def file_grid(path: Path, options: ReadOptions, account: ReadNotes) -> tuple[Grid, str]:
    """Return the cells of a file, and its SHA-256."""
    content = _read_bytes(path)
    with ThreadPoolExecutor(1) as pool:
        digest = pool.submit(Digest.of_file, path, content)
        return apply_preamble(_bytes_to_grid(content, options, account), account), digest.result()


def _bytes_to_grid(content: bytes, options: ReadOptions, account: ReadNotes) -> Grid:
    _refuse_formats(content, _REFUSED)
    is_workbook = content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    if is_workbook:
        grid = _split_single_column(workbook_grid(content, options, account), options, account)
    elif content.startswith(b"PAR1"):
        account.understood["Format"] = "Parquet"
        grid = _frame_to_grid(_read_parquet(content))
    else:
        account.understood["Format"] = "delimited text"
        text = as_utf8(content, options.encoding, account)
        _refuse_formats(text, _REFUSED_TEXT)
        grid = _split_single_column(delimited_grid(text, options, account), options, account)
    if options.sheet is not None and not is_workbook:
        account.warn(f"The file is not a workbook, so it has no sheet {quoted(options.sheet)}; all of it was read.")
    return grid


def frame_grid(frame: pd.DataFrame, account: ReadNotes) -> tuple[Grid, str]:
    """Return the cells of a DataFrame, and a SHA-256 of them."""
    account.understood["Format"] = "DataFrame"
    grid = _frame_to_grid(frame)
    digest = hashlib.sha256(repr(grid.headings).encode())
    for column in grid.columns:
        digest.update(pd.util.hash_pandas_object(column.to_pandas(), index=False).to_numpy().tobytes())
    return grid, digest.hexdigest()


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError("is a folder; name a file in it")
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"is over the limit of {MOST_BYTES / 1e9:g} GB; export fewer tags or a shorter period")
        if not path.is_file():
            raise InputError("is not an ordinary file; save the data to one first")
        content = path.read_bytes()
    except FileNotFoundError:
        close = nearest(path.name, (near.name for near in path.parent.glob("*")))
        place = "" if path.parent == Path() else f" in {quoted(path.parent)}"
        raise InputError(f"no such file{place}" + (f"; did you mean {quoted(close)}?" if close else "")) from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if not content or content.isspace():
        raise InputError("is empty")
    return content


def _refuse_formats(content: bytes, causes: dict[bytes, str]) -> None:
    for start, cause in causes.items():
        if re.match(start, content[:1000]):
            raise InputError(cause)


def _split_single_column(grid: Grid, options: ReadOptions, account: ReadNotes) -> Grid:
    """A spreadsheet that expects another separator puts each whole row into one cell, and saves it so."""
    if len(grid.columns) != 1:
        return grid
    cells = [cell for (cell,) in grid.head(50) if cell]
    if (
        sum(kind_of(cell) is CellKind.TEXT and bool(re.search(r"[;,\t]\s?-?\d", cell)) for cell in cells)
        <= len(cells) / 2
    ):
        return grid
    return delimited_grid("\n".join(cell or "" for cell in grid.columns[0].to_pylist()).encode(), options, account)


def _read_parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        if file.metadata.num_rows * file.metadata.num_columns > MOST_CELLS:
            raise InputError(f"has {file.metadata.num_rows:,} rows, which is over the limit of {MOST_CELLS:,} cells")
        return file.read().to_pandas()
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"is a damaged Parquet file ({quoted(error)})") from None


def _frame_to_grid(frame: pd.DataFrame) -> Grid:
    named = [(_flatten_label(label), frame.iloc[:, position]) for position, label in enumerate(frame.columns)]
    numbered = list(frame.columns) == list(range(frame.shape[1]))
    if numbered:
        named = [("", cells) for _, cells in named]
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    # An unnamed index of whole numbers only counts rows.
    kept = [level for level in levels if level.name is not None or not pd.api.types.is_integer_dtype(level)]
    named = [(_flatten_label(level.name), pd.Series(level)) for level in kept] + named
    headings = [
        f"{heading or 'time'} [s]" if pd.api.types.is_timedelta64_dtype(cells) else heading for heading, cells in named
    ]
    columns = [_to_arrow(cells) for _, cells in named]
    if not all(map(is_text, columns)):
        return Grid(columns, headings)
    # Nothing but text: the frame may still hold a title or a row of units.
    header_cells = [[] if numbered else [heading or None] for heading in headings]
    return Grid(
        [
            pa.concat_arrays([pa.array(top, pa.string()), column])
            for top, column in zip(header_cells, columns, strict=True)
        ]
    )


def _flatten_label(label: object) -> str:
    parts = [str(part).strip() for part in (label if isinstance(label, tuple) else [label]) if part is not None]
    parts = [part for part in parts if part and not part.startswith(("Unnamed: ", "__index_level_"))]
    if len(parts) > 1 and is_unit(parts[-1]):
        parts[-1] = f"[{parts[-1].strip('[]()')}]"
    return " ".join(parts)


def _to_arrow(cells: pd.Series) -> pa.Array:
    types = pd.api.types
    if types.is_timedelta64_dtype(cells):
        cells = cells.dt.total_seconds()
    if types.is_bool_dtype(cells):
        cells = cells.astype("Float64")
    if types.is_datetime64_any_dtype(cells) or types.is_float_dtype(cells) or types.is_integer_dtype(cells):
        array = pa.array(cells, from_pandas=True)
    elif isinstance(cells.dtype, pd.StringDtype):
        array = pa.array(cells, from_pandas=True).cast(pa.string())
    else:
        texts = [None if missing else cell_text(cell) for cell, missing in zip(cells, cells.isna(), strict=True)]
        array = pa.array(texts, pa.string())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
