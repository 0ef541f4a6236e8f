"""What python-calamine does not tell about a sheet: its failed cells, its merged cells, and how far it reaches.

It gives a failed cell as empty or as 0, and it holds every cell from a sheet's first to its last, although a few
bytes of XML can name a far corner or repeat a cell.
"""

import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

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
        tables = _OpenDocument()
        _walk(archive, "content.xml", tables)
        for flaws in tables.sheets.values():  # opening the file loads them all
            flaws.check_size()
        return tables.sheets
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
        sheet = _ExcelSheet(is_stale)
        if member := spelt.get(members.get(link, "").lower()):
            _walk(archive, member, sheet)
            sheets[entry.get("name", "")] = sheet.flaws
    return sheets


def _walk(archive: zipfile.ZipFile, member: str, handler: "_ExcelSheet | _OpenDocument") -> None:
    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda tag, attributes: handler.start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler = lambda tag: handler.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = handler.text
    with archive.open(member) as stream:
        parser.ParseFile(stream)


class _ExcelSheet:
    """`is_stale` says that the workbook asks to be calculated when it is opened."""

    def __init__(self, is_stale: bool) -> None:
        self.flaws = Flaws()
        self.is_stale = is_stale
        self.row = self.column = 0
        self.kind = self.value = ""
        self.is_formula = self.in_value = False

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.in_value = tag == "v"
        if tag == "row":  # a row or a cell without an address follows the one before
            self.row = int(attributes.get("r", self.row + 1))
            self.column = 0
        elif tag == "c":
            self.column += 1
            if found := RANGE.fullmatch(attributes.get("r", "")):
                self.row = int(found[2])
                self.column = _column(found[1])
            self.kind = attributes.get("t", "n")
            self.value = ""
            self.is_formula = False
        elif tag == "f":
            self.is_formula = True
        elif tag in ("v", "is"):
            self.flaws.reach(self._cell())
        elif tag == "mergeCell":
            self.flaws.merged.append(Block.named(attributes.get("ref", "")))

    def text(self, content: str) -> None:
        if self.in_value:
            self.value += content

    def end(self, tag: str) -> None:
        self.in_value = False
        if tag != "c":
            return
        # XlsxWriter stores 0 for each formula. One of the kind "str" may rightly give empty text.
        lacks_value = (not self.value and self.kind == "n") or (self.is_stale and self.value in ("", "0"))
        if self.kind == "e":
            self.flaws.fail(self._cell(), holds_error(self.value), self.is_formula)
        elif self.is_formula and lacks_value:
            self.flaws.fail(self._cell(), _NO_VALUE, is_formula=True)

    def _cell(self) -> Block:
        return Block(self.row - 1, self.column - 1, self.row, self.column)


class _OpenDocument:
    def __init__(self) -> None:
        self.sheets: dict[str, Flaws] = {}
        self.flaws = Flaws()
        self.cells = Block(0, 0, 0, 0)
        self.attributes: dict[str, str] = {}
        self.shown = ""
        self.has_paragraph = False
        self.open_tags: list[str] = []

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.open_tags.append(tag)
        if tag == "table":
            self.flaws = self.sheets.setdefault(attributes.get("table:name", ""), Flaws())
            self.cells = Block(0, 0, 0, 0)
        elif tag == "table-row":
            top = self.cells.bottom
            self.cells = Block(top, 0, top + int(attributes.get("table:number-rows-repeated", 1)), 0)
        elif tag in ("table-cell", "covered-table-cell"):
            left = self.cells.right
            repeats = int(attributes.get("table:number-columns-repeated", 1))
            self.cells = self.cells._replace(left=left, right=left + repeats)
            self.attributes = attributes
            self.shown = ""
            self.has_paragraph = False
        elif self.open_tags[-2:] == ["table-cell", "p"]:
            self.has_paragraph = True

    def text(self, content: str) -> None:
        if self.open_tags[-2:] == ["table-cell", "p"]:  # and not in a comment on the cell
            self.shown += content

    def end(self, tag: str) -> None:
        self.open_tags.pop()
        if tag in ("table-cell", "covered-table-cell") and self.attributes:
            self._judge_cell(self.attributes, self.cells)

    def _judge_cell(self, attributes: dict[str, str], cells: Block) -> None:
        is_formula = "table:formula" in attributes
        kind = attributes.get("office:value-type")
        values = [key for key in attributes if key.startswith("office:") and key.endswith("value")]
        if kind or values:
            self.flaws.reach(cells)
        # LibreOffice gives a formula whose result is "" no type, and an empty paragraph.
        is_text = kind == "string" or (kind is None and self.has_paragraph and not self.shown)
        # Older programs store an error as the number 0, and only its text shows it.
        if "error" in (kind, attributes.get("calcext:value-type")) or ERROR_TEXT.fullmatch(self.shown):
            self.flaws.fail(cells, holds_error(self.shown), is_formula)
        elif is_formula and not values and not is_text:
            self.flaws.fail(cells, _NO_VALUE, is_formula=True)
        self._note_merge(attributes, cells, has_value=bool(kind))

    def _note_merge(self, attributes: dict[str, str], cells: Block, has_value: bool) -> None:
        height, width = (
            int(attributes.get(f"table:number-{side}-spanned", 1)) for side in ("rows", "columns")
        )
        if height * width > 1:
            self.flaws.merged += [
                Block(top, cells.left, top + height, cells.left + width)
                for top in range(
                    cells.top, min(cells.bottom, MAX_CELLS // cells.right) if has_value else cells.top + 1
                )
            ]
