"""Which cells of a table are headings, labels and numbers. Text files and workbooks share these rules."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .numerals import is_number, is_word, to_number

_EITHER: tuple[bool | str, ...] = (False, True)
OPTIONS = {"header": _EITHER, "labels": _EITHER, "comments": _EITHER, "decimal": (".", ",")}
_INDEX_HEADINGS = ("", "#", "id", "index", "row", "no", "no.", "nr", "nr.", "unnamed: 0")
_TOTALS = ("total", "totals", "sum", "grand total", "summe", "gesamt")
_DATE = re.compile(
    r"[0-9]{4}-[0-9]{2}(-[0-9]{2})?([ T][0-9:.+Z-]+)?|[0-9]{4}-?Q[1-4]|[0-9]{1,2}[./][0-9]{1,2}[./][0-9]{4}"
)
_YEARS = range(1800, 2201)

Layout = Mapping[str, bool | str]


class TextRow(NamedTuple):
    line: int
    cells: list[str]
    # Cells dropped on the left, so that messages count columns as the file does.
    skipped: int = 0


@dataclass(eq=False)
class TwoReadings(ValueError):
    """The file alone does not settle a layout option. The sizes in the rest of a problem may."""

    message: str
    option: str
    # Whether the first value is taken wherever it fits.
    usual: bool = False
    # What to warn of if the second value is taken.
    caution: str | None = None

    def __str__(self) -> str:
        first, second = (f"{self.option} = {json.dumps(value)}" for value in OPTIONS[self.option])
        return f"{self.message}. Choose with {{ file = …, {first} }} or {second}"


def numbers_of(rows: list[TextRow], vector: bool, layout: Layout, delimiter: str | None = ",") -> np.ndarray:
    """The table's numbers, as a matrix. `vector` says that one row or one column is expected."""
    rows = _without_text_columns(_without_empty_columns(rows))
    header, rows = _split_header(rows, vector, layout)
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but line {rows[0].line} has {len(rows[0].cells)}. "
                "Fill in empty cells, remove notes under the table, and use one separator throughout"
            )
    if len(rows[0].cells) > 1 and _has_labels(header, rows, vector, layout):
        rows = [TextRow(row.line, row.cells[1:], row.skipped + 1) for row in rows]
    decimal = str(layout.get("decimal") or _decimal_mark(rows, delimiter))
    return np.array([[_value(row, column, decimal) for column in range(len(row.cells))] for row in rows])


def _whole(cells: list[str]) -> list[int] | None:
    return [int(cell) for cell in cells] if all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells) else None


def counts(cells: list[str]) -> bool:
    """Whether the cells are consecutive whole numbers, as row numbers, column numbers and years are."""
    numbers = _whole(cells)
    return bool(numbers) and numbers == list(range(int(cells[0]), int(cells[0]) + len(cells)))


def _ordered(cells: list[str]) -> bool:
    numbers = _whole(cells) or []
    return bool(numbers) and sorted(set(numbers)) in (numbers, numbers[::-1])


def are_years(cells: list[str]) -> bool:
    return _ordered(cells) and all(int(cell) in _YEARS for cell in cells)


def _all_decimal(cells: list[str]) -> bool:
    return bool(cells) and all(re.search("[.,][0-9]|[0-9][eE]", cell) for cell in cells)


def _is_label(cell: str) -> bool:
    return is_word(cell) or bool(_DATE.fullmatch(cell))


def _split_header(
    rows: list[TextRow], vector: bool, layout: Layout
) -> tuple[list[str] | None, list[TextRow]]:
    """The last line of titles and headings, and the lines below it."""
    data = [row for row in rows if any(map(is_number, row.cells))]
    if not data:
        raise ValueError("it holds no numbers")
    width = len(data[-1].cells)
    labelled = _is_label(data[-1].cells[0])
    first = 0
    while first < len(rows) - 1 and _is_heading(rows[first].cells, width, labelled):
        first += 1
    headed = any(len(row.cells) >= max(width - 1, min(width, 2)) for row in rows[:first])
    if not headed and first < len(rows) - 1:
        told = layout.get("header")
        first += _has_numeric_header(rows[first:], vector, labelled) if told is None else bool(told)
    above = [row.cells for row in rows[:first]]
    return next((cells for cells in above[::-1] if len(cells) >= width - 1), None), rows[first:]


def _has_numeric_header(rows: list[TextRow], vector: bool, labelled: bool) -> bool:
    """Whether the first row numbers the columns, or gives their years."""
    top = rows[0].cells[labelled:]
    if len(rows[0].cells) != len(rows[1].cells):  # R leaves out the heading of its row names
        is_one_short = len(rows[0].cells) == len(rows[1].cells) - 1
        return is_one_short and (labelled or (_ordered(top) and len(top) > 1))
    if not labelled and _names_an_index(rows):
        return _counts_from_zero(top[1:]) or are_years(top[1:])
    if not _ordered(top) or (labelled and not _is_label(rows[0].cells[0])):
        return False
    if vector and len(rows) == 2 and len(top) > 2:
        return True  # a vector in one row has no other use for a second
    _refuse_doubtful_header(rows, labelled)
    return False


def _counts_from_zero(cells: list[str]) -> bool:
    return counts(cells) and cells[0] == "0"


def _names_an_index(rows: list[TextRow]) -> bool:
    """A word in the corner, between ordered numbers in both directions. In data, that word would be a mistake."""
    corner, *headings = rows[0].cells
    return is_word(corner) and _ordered(headings) and _ordered([row.cells[0] for row in rows[1:]])


def _refuse_doubtful_header(rows: list[TextRow], labelled: bool) -> None:
    """For a first row of ordered numbers, which may differ from the others in some way."""
    top = rows[0].cells[labelled:]
    rest = [cell for row in rows[1:50] for cell in row.cells[labelled:]]
    numbered = _counts_from_zero(top)
    years = are_years(top) and not any(are_years([cell]) for cell in rest)
    styled = _all_decimal(rest) and len(rest) > 1 and (numbered or len(top) > 1)
    if not (years or styled or numbered):
        return
    strong_signs = years and len(top) > 1, styled and (numbered or labelled), numbered and len(top) > 2
    doubt = f"line {rows[0].line} could be data or column numbers"
    raise TwoReadings(doubt, "header", usual=not any(strong_signs))


def _is_heading(cells: list[str], width: int, labelled: bool) -> bool:
    filled = [cell for cell in cells if cell]
    if all(map(is_word, filled)) or (len(cells) > 1 and all(map(_is_label, filled))):
        return True
    has_blank_corner = cells[0] in ("", "#") and len(cells) == width
    if has_blank_corner and (labelled or counts(cells[1:]) or are_years(cells[1:])):
        return True
    # A title that mentions a number.
    if not is_word(filled[0]) or _is_shaped_like_data(cells, width):
        return False
    return not labelled or (any(map(is_word, filled[1:])) and len(cells) != width)


def _is_shaped_like_data(cells: list[str], width: int) -> bool:
    if width == 1 and len(cells) == 2:  # such as "about 1.5"
        return is_number(cells[1]) and not cells[1].isdigit()
    return len(cells) == width and sum(map(is_number, cells[1:])) > (width - 1) / 2


def _has_labels(header: list[str] | None, rows: list[TextRow], vector: bool, layout: Layout) -> bool:
    """Whether the first column names the rows."""
    if "labels" in layout:
        return bool(layout["labels"])
    width = len(rows[0].cells)
    heading = None if header is None else header[0].lower() if len(header) == width else ""
    if _is_label(rows[-1].cells[0]):
        _check_labels(rows, heading)
        return True
    # Above two columns, a single cell is as likely a title as a heading.
    has_headings = header is not None and (len(header) > 1 or (vector and len(rows) > 1))
    if _is_index(rows, heading, has_headings, vector):
        return True
    doubt = "its first column could be data or row labels"
    if header is not None and len(header) == width and heading == "":
        raise TwoReadings(f"{doubt}, as it has no heading", "labels")
    _refuse_doubtful_index(rows, has_headings, doubt)
    return False


def _check_labels(rows: list[TextRow], heading: str | None) -> None:
    """The last row has a label, so each needs one. A row of totals is no data."""
    for row in rows:
        first = row.cells[0]
        is_named = _is_label(first) or heading == "" or (heading is not None and not is_number(first))
        if not is_named or first.lower().rstrip(":") in _TOTALS:
            culprit = rows[-1] if is_number(first) and not is_named else row
            raise ValueError(
                f"line {culprit.line}, column 1: {culprit.cells[0]!r:.40} "
                f"is neither a number nor a row label. Remove or correct it"
            )


def _is_index(rows: list[TextRow], heading: str | None, has_headings: bool, vector: bool) -> bool:
    """Whether a first column of numbers certainly numbers the rows."""
    leading = [row.cells[0] for row in rows]
    if _whole(leading) is None or len(set(leading)) < len(leading):
        return False
    if has_headings and heading in _INDEX_HEADINGS:
        return True
    is_beside_a_vector = vector and len(rows[0].cells) == 2 and len(rows) > 1
    return is_beside_a_vector and (has_headings or (counts(leading) and len(rows) > 2))


def _refuse_doubtful_index(rows: list[TextRow], has_headings: bool, doubt: str) -> None:
    leading = [row.cells[0] for row in rows]
    numbered = counts(leading) and leading[0] in ("0", "1")
    if len(rows) > 1 and (numbered or are_years(leading)):
        styled = _all_decimal([cell for row in rows[:50] for cell in row.cells[1:]])
        is_likely = len(rows) > 2 and (has_headings or styled)
        raise TwoReadings(doubt, "labels", usual=not is_likely)


def _without_empty_columns(rows: list[TextRow]) -> list[TextRow]:
    rows = [TextRow(row.line, list(row.cells)) for row in rows if any(row.cells)]
    indent = min((next(k for k, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    return [TextRow(row.line, row.cells[indent:], indent) for row in rows]


def _without_text_columns(rows: list[TextRow]) -> list[TextRow]:
    """Drop further columns of words, such as remarks. Only under a heading are they surely no mistake."""
    data = [row for row in rows if any(map(is_number, row.cells))]
    width = len(data[-1].cells) if data else 0
    above = [row.cells for row in rows if data and row.line < data[0].line]
    if not any(
        len(cells) == width and all(is_word(cell) or not cell for cell in cells[1:]) for cells in above
    ):
        return rows
    words = [
        k for k in range(1, width) if all(len(row.cells) == width and is_word(row.cells[k]) for row in data)
    ]
    return [row._replace(cells=[cell for k, cell in enumerate(row.cells) if k not in words]) for row in rows]


def _decimal_mark(rows: list[TextRow], delimiter: str | None) -> str:
    """The mark that the cells prove. One such as 1,234 proves nothing: it may be a thousand or about one."""
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    if delimiter != ";" and not any("," in cell for _, cell in cells):
        return "."
    # For each mark, the first cell that only it can read. And a cell that the two read differently.
    proofs: dict[str, tuple[int, str]] = {}
    doubtful = None
    for line, cell in cells:
        point = to_number(cell)
        comma = to_number(cell, ",")
        if (point is None) != (comma is None):
            proofs.setdefault("." if comma is None else ",", (line, cell))
        elif point != comma and (doubtful is None or "." in cell):
            doubtful = line, cell
    if len(proofs) == 2:
        (line, cell), (other_line, other) = proofs.values()
        raise ValueError(
            f"line {line} has {cell!r} and line {other_line} has {other!r}. Use one decimal mark throughout"
        )
    if proofs or doubtful is None:
        return next(iter(proofs), ".")
    if delimiter == ";" and "." not in doubtful[1]:
        return ","
    raise TwoReadings(
        f"line {doubtful[0]}: {doubtful[1]!r} could have a decimal mark or a thousands separator", "decimal"
    )


def _value(row: TextRow, column: int, decimal: str) -> float:
    cell = row.cells[column]
    value = to_number(cell, decimal)
    if value is None:
        fault = f"{cell!r:.40} is not a number" if cell else "the cell is empty. Write 0 if it means zero"
    elif math.isinf(value) and re.search("[0-9][eEdD]", cell):
        fault = f"{cell!r:.40} is too large. Write Inf if it means no bound"
    else:
        return value
    raise ValueError(f"line {row.line}, column {row.skipped + column + 1}: {fault}")
