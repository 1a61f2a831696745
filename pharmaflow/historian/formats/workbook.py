"""One sheet of an xlsx, xlsb, xls or ods workbook as a grid."""

import io
import re
import zipfile
import zlib
from datetime import date, datetime, time, timedelta

from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.historian.cells.headings import fold_name
from pharmaflow.historian.cells.values import AMBIGUOUS_NUMBER
from pharmaflow.historian.formats.cell_formats import shown_cells
from pharmaflow.historian.formats.grid import Grid, ReadNotes, list_some, rows_to_columns
from pharmaflow.historian.options import ReadOptions, option

CellValue = int | float | str | bool | time | date | datetime | timedelta
MOST_UNPACKED_BYTES = 500_000_000
MOST_SHEET_CELLS = 50_000_000
_ADVICE = "save the sheet as CSV"


def workbook_grid(content: bytes, options: ReadOptions, account: ReadNotes) -> Grid:
    try:
        if content.startswith(b"PK"):
            _check_size(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        name, rows = _choose_sheet(book, options.sheet, account)
        shown = shown_cells(content, name, account)
    except PasswordError:
        raise InputError("the workbook is protected by a password; save a copy without one") from None
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise InputError(f"is damaged, or is not a workbook ({quoted(error)})") from None
    account.understood |= {"Format": "workbook", "Sheet": name}
    account.formats_unknown = shown is None
    texts = [[cell_text(cell) for cell in row] for row in rows]
    for (row, column), (value, suffix) in (shown or {}).items():
        if row < len(texts) and column < len(texts[row]):
            texts[row][column] = cell_text(value) + suffix
    return Grid(rows_to_columns(texts))


def _check_size(content: bytes) -> None:
    """Refuse what would exhaust memory: a sheet is held as a full rectangle, out to its farthest cell."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.infolist()
        if not any(part.filename.lower().startswith(("xl/", "xl\\", "content.xml")) for part in parts):
            raise InputError("is a zip archive and not a workbook; unpack it first")
        if (size := sum(part.file_size for part in parts)) > MOST_UNPACKED_BYTES:
            limit = MOST_UNPACKED_BYTES / 1e6
            raise InputError(f"unpacks to {size / 1e6:,.0f} MB, and the limit is {limit:,.0f} MB; {_ADVICE}")
        for part in parts:
            if re.search(r"worksheets/[^/]*\.xml$", part.filename):
                with archive.open(part) as file:
                    sheet = file.read(part.file_size)
                letters, width, height = _sheet_extent(sheet)
                if width * height > MOST_SHEET_CELLS:
                    raise InputError(
                        f"has a sheet that reaches column {letters.decode()} and row {height:,}, and the limit is "
                        f"{MOST_SHEET_CELLS:,} cells; delete stray cells, or {_ADVICE}"
                    )


def _sheet_extent(xml: bytes) -> tuple[bytes, int, int]:
    """Return the letters of a sheet's last column, its width and its height."""
    columns = set(re.findall(rb' r="([A-Z]{1,3})\d', xml))
    letters = max(columns, key=lambda name: (len(name), name), default=b"")
    width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
    height = max(map(int, re.findall(rb'row r="(\d{1,9})"', xml)), default=0)
    return letters, width, height


def _choose_sheet(
    book: CalamineWorkbook, requested: str | None, account: ReadNotes
) -> tuple[str, list[list[CellValue]]]:
    def rows(name: str) -> list[list[CellValue]]:
        return book.get_sheet_by_name(name).to_python(skip_empty_area=False)

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if requested is not None:
        name = next((name for name in names if fold_name(name) == fold_name(requested)), None)
        if name is None and requested.isdecimal() and 1 <= int(requested) <= len(names):
            name = names[int(requested) - 1]
        if name is None:
            raise InputError(f"no sheet {quoted(requested)}{suggest(requested, names)}", where="sheet")
        return name, rows(name)
    visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible] or names
    if len(visible) == 1:
        return visible[0], rows(visible[0])
    sizes = {name: sum(map(_has_values, rows(name))) for name in visible}
    if not sizes:
        raise InputError("the workbook has no sheet of cells")
    # A cover sheet holds a few numbers too.
    chosen = next(name for name, size in sizes.items() if size >= max(sizes.values()) / 2)
    if others := [quoted(name) for name, size in sizes.items() if size and name != chosen]:
        account.warn(f"Sheet {quoted(chosen)} was read, and not {list_some(others)}; choose with {option('sheet')}.")
    return chosen, rows(chosen)


def _has_values(row: list[CellValue]) -> bool:
    return any(not isinstance(cell, str) or cell[:1].isdigit() for cell in row)


def cell_text(cell: object) -> str:
    """Return a cell as text that reads back to the same value, whatever decimal mark the cells typed as text use."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float):
        text = repr(float(cell)).removesuffix(".0")
        return text + "0" if AMBIGUOUS_NUMBER.fullmatch(text) else text
    if isinstance(cell, datetime | date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.seconds, 60)
        return f"{cell.days} days {minutes // 60:02}:{minutes % 60:02}:{seconds:02}.{cell.microseconds:06}"
    return str(cell)
