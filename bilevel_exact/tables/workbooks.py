"""The rows of one sheet of an xlsx workbook."""

import io
import re
import zipfile

from python_calamine import CalamineWorkbook, SheetVisibleEnum

from bilevel_exact.errors import InputError
from bilevel_exact.tables.headers import Line
from bilevel_exact.tables.table import MAX_CELLS, cell_text, key, quoted

_MAX_UNPACKED = 100 * 2**20
_FILLED_CELL = re.compile(rb"<(?:\w+:)?c [^<>]*?r=[\"']([A-Za-z]{1,3})(\d{1,9})[\"'][^<>]*(?<!/)>")


def read_sheet(data: bytes, sheet: str | None, notes: list[str]) -> list[Line]:
    """The named sheet, or else the only visible one that holds a table."""
    try:
        _check_size(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [
            entry.name
            for entry in book.sheets_metadata
            if (
                key(entry.name) == key(sheet)
                if sheet
                else entry.visible == SheetVisibleEnum.Visible
            )
        ]
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names
        }
    except InputError:
        raise
    except Exception as error:  # zipfile and calamine have many kinds
        raise InputError(
            f"it cannot be read as a workbook ({error}): save it as xlsx or CSV, without a password"
        ) from None
    tables = [
        name
        for name in names
        if sum(sum(cell != "" for cell in row) > 1 for row in sheets[name]) > 3
    ]
    tables = tables or [name for name in names if sheets[name]] or names
    if len(tables) != 1:
        problem = f"there is no sheet {quoted(sheet)}" if sheet else "several sheets hold tables"
        raise InputError(
            f"{problem}: give --sheet, one of {', '.join(map(quoted, book.sheet_names))}"
        )
    if len(book.sheet_names) > 1:
        notes.append(f"read from the sheet {quoted(tables[0])}")
    return [
        Line(k, [cell_text(cell) for cell in row]) for k, row in enumerate(sheets[tables[0]], 1)
    ]


def _check_size(data: bytes) -> None:
    """A sheet is loaded as a full rectangle, so one far-off cell could take all the memory."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("it is an archive but not an xlsx workbook: save it as xlsx or CSV")
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED:
            raise InputError(f"it is too large: the limit is {_MAX_UNPACKED // 2**20} MB unpacked")
        cells = 0
        for name in archive.namelist():
            letters, height = b"", 0
            for match in _FILLED_CELL.finditer(
                archive.read(name) if name.endswith(".xml") else b""
            ):
                if (len(match[1]), match[1]) > (len(letters), letters):
                    letters = match[1]
                height = max(height, int(match[2]))
            cells += height * sum((c - 64) * 26**k for k, c in enumerate(reversed(letters.upper())))
        if cells > MAX_CELLS:
            raise InputError(f"its sheets span {cells} cells; the limit is {MAX_CELLS}")
