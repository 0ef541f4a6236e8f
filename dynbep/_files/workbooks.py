"""A table from a sheet of a .xlsx or .ods workbook."""

import re
import zipfile
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from .disk import MAX_TEXT_BYTES, MEGABYTE
from .extras import extra
from .layout import Layout, Row, numbers_of
from .numerals import is_number
from .suggestions import suggest

WORKBOOKS = (".xlsx", ".xlsm", ".ods")
# The reader holds every cell from a sheet's first to its last, the empty ones too.
MAX_CELLS = 20_000_000
_RANGE = re.compile(r"\$?([A-Za-z]{1,3})\$?([1-9][0-9]{0,6})(?::\$?([A-Za-z]{1,3})\$?([1-9][0-9]{0,6}))?")


def read_sheet(path: Path, vector: bool, where: str | None, default: str, layout: Layout) -> np.ndarray:
    """`where` is a sheet, a range, or both as in Sheet1!B2:D5."""
    calamine = extra("python_calamine", "workbooks", "a workbook")
    try:
        failed = _inspect(path)
        with calamine.CalamineWorkbook.from_path(str(path)) as book:
            names = book.sheet_names
            if where is None and len(names) > 1:  # a sheet of notes is no candidate
                names = [each for each in names if _has_numbers(book.get_sheet_by_name(each))] or names
            name, corners = _place(names, where, default)
            sheet = book.get_sheet_by_name(name)
            cells, (top, left) = sheet.to_python(), sheet.start or (0, 0)
    except (calamine.CalamineError, zipfile.BadZipFile, expat.ExpatError, EOFError, RuntimeError) as error:
        raise ValueError(f"it is damaged, locked, or not a {path.suffix} file ({error})") from None
    bottom, right = top + len(cells), left + max(map(len, cells), default=0)
    first_row, first_column, last_row, last_column = corners or (top, left, bottom, right)
    if corners and (last_row > bottom or last_column > right or first_row < top or first_column < left):
        raise ValueError(f"the range {where} has rows or columns that are empty. Write 0 where it means zero")
    rows = [
        Row(
            k + 1,
            [_text(cell) for cell in cells[k - top][first_column - left : last_column - left]],
            first_column,
        )
        for k in range(first_row, last_row)
    ]
    if failed and not corners:
        # The reader gives such a cell as empty, and a last row of them would go missing unnoticed.
        raise ValueError(
            "it has formulas that failed or were never calculated. Correct them, or name a range without them"
        )
    for row in rows if corners else ():
        if not any(row.cells):
            raise ValueError(f"line {row.line} is empty, or holds a formula without a value. Correct it")
    return numbers_of(rows, vector, layout)


def _has_numbers(sheet: Any) -> bool:
    return any(is_number(_text(cell)) for row in sheet.to_python() for cell in row)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 2**53 else f"{cell:.17e}"
    return str(cell).strip()


def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def _place(
    sheets: list[str], where: str | None, default: str
) -> tuple[str, tuple[int, int, int, int] | None]:
    name, _, cells = (where or "").rpartition("!")
    if where in sheets or not (name or _RANGE.fullmatch(cells)):
        name, cells = where or "", ""
    name = name.strip("'") or (sheets[0] if len(sheets) == 1 else default if default in sheets else "")
    if not name:
        raise ValueError(
            f'it holds the sheets {", ".join(sheets)}. Name one, as in "data.xlsx:{sheets[0]}!A1:C9"'
        )
    if name not in sheets:
        raise ValueError(f"it has no sheet {name!r}. {suggest(name, sheets)}")
    if not cells:
        return name, None
    if not (found := _RANGE.fullmatch(cells)):
        raise ValueError(f"{cells!r:.40} is not a range such as B2:D5")
    rows = sorted([int(found[2]), int(found[4] or found[2])])
    columns = sorted([_column(found[1]), _column(found[3] or found[1])])
    return name, (rows[0] - 1, columns[0] - 1, rows[1], columns[1])


def _inspect(path: Path) -> bool:
    """Refuse a workbook that is small only on disk. Returns whether some formula has no value."""
    failed = False
    with zipfile.ZipFile(path) as archive:
        size = sum(info.file_size for info in archive.infolist())
        if size > MAX_TEXT_BYTES:
            raise ValueError(
                f"it unpacks to {size // MEGABYTE} MB, and the limit is {MAX_TEXT_BYTES // MEGABYTE} MB"
            )
        for name in archive.namelist():
            if name == "content.xml" or re.match(r"xl/worksheets/[^/]+\.xml$", name):
                extent, parser = _Extent(), expat.ParserCreate()
                parser.StartElementHandler, parser.EndElementHandler = extent.start, extent.end
                parser.CharacterDataHandler = extent.text
                with archive.open(name) as stream:
                    parser.ParseFile(stream)
                failed |= extent.failed
    return failed


class _Extent:
    """How far the filled cells of a sheet reach. A few bytes of XML can name a far corner, or repeat a cell."""

    def __init__(self) -> None:
        self.row = self.column = self.rows = self.columns = 0
        self.failed = self.awaits_value = False
        self.content = ""

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "table":
            self.row = self.rows = self.columns = 0
        elif tag == "table-row":
            self.row, self.column = self.row + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag in ("table-cell", "covered-table-cell"):
            self.column += int(attributes.get("table:number-columns-repeated", 1))
            if "office:value-type" in attributes:
                self._fill()
            self.failed |= "table:formula" in attributes and "office:value-type" not in attributes
        elif tag == "c" and (found := _RANGE.fullmatch(attributes.get("r", ""))):
            self.row, self.column = int(found[2]), _column(found[1])
            self.failed |= attributes.get("t") == "e"
        elif tag in ("v", "is"):
            self._fill()
        elif tag == "f":
            self.awaits_value = True

    def text(self, content: str) -> None:
        self.content = content

    def end(self, tag: str) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "v" and self.content:
            self.awaits_value = False
        self.failed |= tag == "c" and self.awaits_value
        self.content = ""

    def _fill(self) -> None:
        self.rows, self.columns = max(self.rows, self.row), max(self.columns, self.column)
        if self.rows * self.columns > MAX_CELLS:
            raise ValueError(
                f"a sheet spans {self.rows:,} by {self.columns:,} cells, and the limit is {MAX_CELLS:,}"
            )
