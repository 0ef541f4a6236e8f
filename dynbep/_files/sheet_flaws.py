"""What python-calamine does not tell about a sheet: its failed cells, its merged cells, and how far it reaches.

It gives a failed cell as empty or as 0, and it holds every cell from a sheet's first to its last, although a few
bytes of XML can name a far corner or repeat a cell.
"""

import functools
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree import ElementTree

MAX_CELLS = 20_000_000
RANGE = re.compile(r"\$?([A-Za-z]{1,3})\$?([1-9][0-9]{0,6})(?::\$?([A-Za-z]{1,3})\$?([1-9][0-9]{0,6}))?")
ERROR_TEXT = re.compile(r"#[A-Z/0]+[!?]|#N/A|#NV|Err:[0-9]+")
_NO_VALUE = (
    "is a formula that was never calculated. Recalculate such formulas in a spreadsheet program, and save"
)


class Block(NamedTuple):
    """Cells counted from 0, without `bottom` and `right`."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def named(cls, text: str) -> "Block":
        if not (found := RANGE.fullmatch(text)):
            raise ValueError(f"{text!r:.40} is not a range such as B2:D5")
        rows = sorted([int(found[2]), int(found[4] or found[2])])
        columns = sorted([_column(found[1]), _column(found[3] or found[1])])
        return cls(top=rows[0] - 1, left=columns[0] - 1, bottom=rows[1], right=columns[1])

    def __str__(self) -> str:
        return f"{cell_name(self.top, self.left)}:{cell_name(self.bottom - 1, self.right - 1)}"

    def within(self, other: "Block") -> "Block | None":
        top = max(self.top, other.top)
        left = max(self.left, other.left)
        bottom = min(self.bottom, other.bottom)
        right = min(self.right, other.right)
        return Block(top, left, bottom, right) if top < bottom and left < right else None


def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def cell_name(row: int, column: int) -> str:
    letters = ""
    rest = column + 1
    while rest:
        rest, letter = divmod(rest - 1, 26)
        letters = chr(65 + letter) + letters
    return f"{letters}{row + 1}"


def holds_error(text: str) -> str:
    return f"holds the error {text:.20}. Correct it"


@dataclass
class Flaws:
    # Each with what to say after "the cell B2".
    failed: list[tuple[Block, str]] = field(default_factory=list)
    merged: list[Block] = field(default_factory=list)
    has_failed_formula: bool = False
    rows: int = 0
    columns: int = 0

    def reach(self, cells: Block) -> None:
        self.rows, self.columns = max(self.rows, cells.bottom), max(self.columns, cells.right)

    def fail(self, cells: Block, cause: str, is_formula: bool) -> None:
        self.failed.append((cells, cause))
        self.has_failed_formula |= is_formula

    @property
    def is_too_large(self) -> bool:
        return self.rows * self.columns > MAX_CELLS

    def check_size(self) -> None:
        if self.is_too_large:
            raise ValueError(
                f"a sheet spans {self.rows:,} by {self.columns:,} cells, and the limit is {MAX_CELLS:,}"
            )


def flaws_by_sheet(archive: zipfile.ZipFile) -> dict[str, Flaws]:
    if "content.xml" in archive.namelist():
        return _open_document(archive)
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    members = {
        link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.get("Target", ""))) for link in links
    }
    spelt = {"/" + name.lower(): name for name in archive.namelist()}
    is_stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))
    sheets = {}
    for entry in book.iterfind("{*}sheets/{*}sheet"):
        link = next((value for key, value in entry.items() if key.endswith("}id")), None)
        if member := spelt.get(members.get(link, "").lower()):
            sheets[entry.get("name", "")] = _excel_sheet(archive, member, is_stale)
    return sheets


def _elements(
    archive: zipfile.ZipFile, member: str, starts: set[str], ends: set[str]
) -> Iterator[tuple[str, ElementTree.Element]]:
    """Those with these names as they start or end. The latter are then emptied, so no sheet is held whole."""
    with archive.open(member) as stream:
        for event, element in ElementTree.iterparse(stream, ("start", "end")):
            if (tag := _local(element.tag)) in (starts if event == "start" else ends):
                yield tag, element
            if event == "end" and (tag in ends or tag in starts):
                element.clear()


@functools.lru_cache
def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _excel_sheet(archive: zipfile.ZipFile, member: str, is_stale: bool) -> Flaws:
    """`is_stale` says that the workbook asks to be calculated when it is opened."""
    flaws = Flaws()
    row = column = 0
    for tag, element in _elements(archive, member, starts={"row"}, ends={"c", "mergeCell"}):
        if tag == "mergeCell":
            flaws.merged.append(Block.named(element.get("ref", "")))
        elif tag == "row":  # a row or a cell without an address follows the one before
            row, column = int(element.get("r", row + 1)), 0
        else:
            found = RANGE.fullmatch(element.get("r", ""))
            row, column = (int(found[2]), _column(found[1])) if found else (row, column + 1)
            cell = Block(row - 1, column - 1, row, column)
            parts = {_local(each.tag): each.text or "" for each in element}
            kind, value = element.get("t", "n"), parts.get("v", "")
            if "v" in parts or "is" in parts:
                flaws.reach(cell)
            # XlsxWriter stores 0 for each formula. One of the kind "str" may rightly give empty text.
            if kind == "e":
                flaws.fail(cell, holds_error(value), "f" in parts)
            elif "f" in parts and ((not value and kind == "n") or (is_stale and value in ("", "0"))):
                flaws.fail(cell, _NO_VALUE, is_formula=True)
    return flaws


def _open_document(archive: zipfile.ZipFile) -> dict[str, Flaws]:
    sheets: dict[str, Flaws] = {}
    flaws, cells = Flaws(), Block(0, 0, 0, 0)
    ends = {"table-cell", "covered-table-cell"}
    for tag, element in _elements(archive, "content.xml", starts={"table", "table-row"}, ends=ends):
        attributes = {_local(key): value for key, value in element.items()}
        if tag == "table":
            flaws, cells = sheets.setdefault(attributes.get("name", ""), Flaws()), Block(0, 0, 0, 0)
        elif tag == "table-row":
            cells = Block(cells.bottom, 0, cells.bottom + int(attributes.get("number-rows-repeated", 1)), 0)
        else:
            right = cells.right + int(attributes.get("number-columns-repeated", 1))
            cells = Block(cells.top, cells.right, cells.bottom, right)
            _judge(element, attributes, cells, flaws)
    for flaws in sheets.values():  # opening the file loads them all
        flaws.check_size()
    return sheets


def _judge(element: ElementTree.Element, attributes: dict[str, str], cells: Block, flaws: Flaws) -> None:
    """One cell of an OpenDocument table, which may be repeated over a block."""
    kinds = [
        value for key, value in element.items() if key.endswith("}value-type")
    ]  # LibreOffice adds its own
    has_value = any(key.endswith("value") for key in attributes)
    if kinds or has_value:
        flaws.reach(cells)
    paragraphs = ["".join(each.itertext()) for each in element if _local(each.tag) == "p"]
    shown = "".join(paragraphs)
    # LibreOffice gives a formula whose result is "" no type, and an empty paragraph.
    is_text = "string" in kinds or (not kinds and paragraphs and not shown)
    # Older programs store an error as the number 0, and only its text shows it.
    if "error" in kinds or ERROR_TEXT.fullmatch(shown):
        flaws.fail(cells, holds_error(shown), "formula" in attributes)
    elif "formula" in attributes and not has_value and not is_text:
        flaws.fail(cells, _NO_VALUE, is_formula=True)
    height, width = (int(attributes.get(f"number-{side}-spanned", 1)) for side in ("rows", "columns"))
    if height * width > 1:
        tops = range(cells.top, min(cells.bottom, MAX_CELLS // cells.right) if kinds else cells.top + 1)
        flaws.merged += [Block(top, cells.left, top + height, cells.left + width) for top in tops]
