"""The cells of an xlsx sheet whose meaning is not in their stored value: percentages, leading zeros and errors."""

import io
import re
import warnings
import zipfile
from functools import lru_cache
from typing import TYPE_CHECKING

from pharmaflow.historian.formats.grid import ReadNotes

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

DisplayedCell = tuple[float | str, str]
"""The value that a spreadsheet shows, and the text after it."""
_SIGNIFICANT_FORMAT = rb'numFmtId="(?:9|10)"|formatCode="(?:[^"]*%|00+")'
_ERROR = rb' t="e"'
_UNCALCULATED = rb'<c (?![^>]*t="str")[^>]*><f[ >][^<]*</f>(?:<v ?/>|<v></v>)?</c>'


def shown_cells(content: bytes, sheet: str, account: ReadNotes) -> dict[tuple[int, int], DisplayedCell] | None:
    """Return each such cell by its row and column from 0, or None if the formats cannot be read."""
    if not content.startswith(b"PK"):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/styles.xml" not in archive.namelist():
            return None
        needs_formats = bool(re.search(_SIGNIFICANT_FORMAT, archive.read("xl/styles.xml")))
        for xml in (archive.read(name) for name in archive.namelist() if re.search(r"worksheets/[^/]*\.xml$", name)):
            needs_formats = needs_formats or _ERROR in xml
            if b"</f>" in xml and re.search(_UNCALCULATED, xml):
                account.warn(
                    "The workbook has formulas that were never calculated, and their cells are read as empty; "
                    "open it in a spreadsheet and save it."
                )
    # openpyxl knows the formats, but is ten times slower than the reader of the values.
    return _read_with_openpyxl(content, sheet) if needs_formats else {}


def _read_with_openpyxl(content: bytes, sheet: str) -> dict[tuple[int, int], DisplayedCell] | None:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            cells = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)[sheet]
            # Some programs write a wrong extent, at which the rows would stop.
            cells.reset_dimensions()
            filled = (cell for row in cells.iter_rows() for cell in row if cell.value is not None)
            return {(cell.row - 1, cell.column - 1): shown for cell in filled if (shown := _as_displayed(cell))}
    except Exception:  # openpyxl raises errors of many kinds on workbooks whose values can be read all the same.
        return None


@lru_cache(maxsize=256)
def _is_percentage(number_format: str) -> bool:
    """A percent sign that is quoted or escaped is only a label, and does not scale the value."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", number_format)


def _as_displayed(cell: "ReadOnlyCell") -> DisplayedCell | None:
    if cell.data_type == "e":
        return cell.value, ""
    if cell.data_type != "n":
        return None
    if _is_percentage(number_format := cell.number_format):
        return float(f"{100 * cell.value:.15g}"), "%"
    if re.fullmatch("00+", number_format) and cell.value >= 0 and cell.value % 1 == 0:
        return f"{cell.value:0{len(number_format)}.0f}", ""
    return None
