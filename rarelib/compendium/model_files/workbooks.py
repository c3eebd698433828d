"""Read one sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from typing import Any

from rarelib.compendium.model_files.cells import Cell, Rows, text_of
from rarelib.compendium.model_files.numerals import readings

_MAX_CELLS = 2_000_000  # in a sheet; a small workbook can unpack to more cells than memory holds
_MAX_XML = 2**28  # bytes in an unpacked sheet, which is enough for that many cells
# A formula that gives text may give an empty one, which stands for a missing price.
_NO_STORED_VALUE = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>|</c>)')

Sheet = list[list[Any]]


def workbook_rows(data: bytes, sheet: str | None) -> tuple[Rows, list[str]]:
    """Return the cells of one sheet, and the names of the other sheets with numbers."""
    import openpyxl

    def load(values: bool) -> dict[str, list[list[tuple[Any, str]]]]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
        sheets: dict[str, list[list[tuple[Any, str]]]] = {}
        for page in book.worksheets:
            page.reset_dimensions()  # Some writers state them wrongly.
            sheets[page.title], size = [], 0
            for row in page.iter_rows():
                sheets[page.title].append([(entry.value, entry.number_format or "") for entry in row])
                if (size := size + len(row) + 1) > _MAX_CELLS:
                    raise ValueError(f"sheet {page.title!r} has more than {_MAX_CELLS:,} cells")
        return sheets

    def cell(stored: tuple[Any, str], formula: tuple[Any, str], row: int, column: int) -> Cell:
        value, style = formula if stored[0] is None else stored
        native = isinstance(value, int | float) and not isinstance(value, bool)
        # A % that is quoted or escaped is only printed, and does not scale the number.
        per_cent = native and bool(re.search(r'(?<![\\"])%(?!")', style))
        return Cell(text_of(value), row, column, native, per_cent)

    try:
        with warnings.catch_warnings(action="ignore"):
            values, formulas = load(True), load(False)
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise ValueError(f"it cannot be read as an xlsx workbook ({error}); save it as xlsx or CSV") from None
    sheets = {
        name: [
            [cell(*pair, i, j) for j, pair in enumerate(zip(*rows, strict=True))]
            for i, rows in enumerate(zip(values[name], formulas[name], strict=True))
        ]
        for name in values
    }
    return _choose(sheets, sheet, lambda cell: cell.numeric)


def workbook_values(data: bytes, sheet: str | None) -> tuple[Sheet, list[str]]:
    """Do as `workbook_rows` does, but return bare values where that loses nothing, which is ten times quicker."""
    from python_calamine import CalamineWorkbook

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        parts = [part for part in archive.infolist() if "worksheets/" in part.filename]
        if not all(part.file_size < _MAX_XML and _is_plain(archive.read(part)) for part in parts):
            raise ValueError("it needs a closer look")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {name: book.get_sheet_by_name(name).to_python(False) for name in book.sheet_names}
    except Exception:  # The slower reader names the fault, if there is one.
        return workbook_rows(data, sheet)
    return _choose(sheets, sheet, lambda value: bool(readings(text_of(value))))


def _is_plain(xml: bytes) -> bool:
    """Whether calamine can read a sheet. It leaves failed formulas empty, and holds the whole rectangle in memory."""
    height = max(map(int, re.findall(rb'row [^>]*?r="(\d+)', xml)), default=0)
    letters = max(set(re.findall(rb' r="([A-Z]+)', xml)), key=lambda name: (len(name), name), default=b"")
    width = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
    has_failed = re.search(rb"v>#(?!N/A)", xml) or (b"</f>" in xml and _NO_STORED_VALUE.search(xml))
    return not has_failed and height * width <= _MAX_CELLS


def _choose(
    sheets: dict[str, Sheet], sheet: str | None, is_number: Callable[[Any], bool]
) -> tuple[Sheet, list[str]]:
    """Return the named sheet or the only one with numbers, and the names of the other sheets with numbers."""
    names = [name for name, rows in sheets.items() if any(is_number(cell) for row in rows for cell in row)]
    if sheet is None and len(names) > 1:
        raise ValueError(f"the sheets {names} all hold numbers; name one, as in FILE.xlsx:{names[0]}")
    sheet = sheet or (names or list(sheets))[0]
    for name, rows in sheets.items():
        if name.casefold() == sheet.casefold():
            return rows, [other for other in names if other != name]
    raise ValueError(f"there is no sheet {sheet!r}, only {list(sheets)}")
