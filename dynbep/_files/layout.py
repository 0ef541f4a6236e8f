"""Which cells of a table are headings, labels and numbers. Text files and workbooks share these rules."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .numerals import is_number, is_word, to_number

OPTIONS = ("header", "labels", "comments", "decimal")
_INDEX_HEADINGS = ("", "#", "id", "index", "row", "no", "no.", "nr", "nr.", "unnamed: 0")
_TOTALS = ("total", "totals", "sum", "grand total", "summe", "gesamt")
_DATE = re.compile(
    r"[0-9]{4}-[0-9]{2}(-[0-9]{2})?([ T][0-9:.+Z-]+)?|[0-9]{4}-?Q[1-4]|[0-9]{1,2}[./][0-9]{1,2}[./][0-9]{4}"
)
_YEARS = range(1800, 2201)

Layout = Mapping[str, Any]


class Row(NamedTuple):
    line: int
    cells: list[str]
    # Cells dropped on the left, so that messages count columns as the file does.
    skipped: int = 0


class TwoReadings(ValueError):
    """The file alone does not settle a layout option. The sizes in the rest of a problem may."""

    def __init__(
        self,
        message: str,
        option: str,
        values: tuple[Any, Any] = (False, True),
        usual: bool = False,
        caution: str | None = None,
    ) -> None:
        first, second = (str(value).lower() if isinstance(value, bool) else f'"{value}"' for value in values)
        super().__init__(f"{message}. Choose with {{ file = …, {option} = {first} }} or {option} = {second}")
        # If `usual` is set, the first value is taken wherever it fits.
        self.option = option
        self.values = values
        self.usual = usual
        # What to warn of if the second value is taken.
        self.caution = caution


def numbers_of(rows: list[Row], vector: bool, layout: Layout, delimiter: str | None = ",") -> np.ndarray:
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
        rows = [Row(row.line, row.cells[1:], row.skipped + 1) for row in rows]
    decimal = layout.get("decimal") or _decimal_mark(rows, delimiter)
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


def _split_header(rows: list[Row], vector: bool, layout: Layout) -> tuple[list[str] | None, list[Row]]:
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
        first += _has_numeric_header(rows[first:], vector, labelled) if told is None else told
    above = [row.cells for row in rows[:first]]
    return next((cells for cells in above[::-1] if len(cells) >= width - 1), None), rows[first:]


def _has_numeric_header(rows: list[Row], vector: bool, labelled: bool) -> bool:
    top = rows[0].cells[labelled:]
    rest = [cell for row in rows[1:50] for cell in row.cells[labelled:]]
    if len(rows[0].cells) != len(rows[1].cells):  # R leaves out the heading of its row names
        return len(rows[0].cells) == len(rows[1].cells) - 1 and (labelled or (_ordered(top) and len(top) > 1))
    if (
        not labelled
        and is_word(top[0])
        and _ordered(top[1:])
        and _ordered([row.cells[0] for row in rows[1:]])
    ):
        # The name of an index of numbers, beside numbered columns. In data, that word would be a mistake.
        return (counts(top[1:]) and top[1] == "0") or are_years(top[1:])
    if not _ordered(top) or (labelled and not _is_label(rows[0].cells[0])):
        return False
    if vector and len(rows) == 2 and len(top) > 2:
        return True  # a vector in one row has no other use for a second
    numbered = counts(top) and top[0] == "0"
    years = are_years(top) and not any(are_years([cell]) for cell in rest)
    styled = _all_decimal(rest) and len(rest) > 1 and (numbered or len(top) > 1)
    if years or styled or numbered:
        likely = (
            (years and len(top) > 1) or (styled and (numbered or labelled)) or (numbered and len(top) > 2)
        )
        raise TwoReadings(f"line {rows[0].line} could be data or column numbers", "header", usual=not likely)
    return False


def _is_heading(cells: list[str], width: int, labelled: bool) -> bool:
    filled = [cell for cell in cells if cell]
    if all(map(is_word, filled)) or (len(cells) > 1 and all(map(_is_label, filled))):
        return True
    if (
        cells[0] in ("", "#")
        and len(cells) == width
        and (labelled or counts(cells[1:]) or are_years(cells[1:]))
    ):
        return True
    # A title that mentions a number, and is not shaped like a row of the table.
    shaped = len(cells) == width and sum(map(is_number, cells[1:])) > (width - 1) / 2
    shaped |= width == 1 and len(cells) == 2 and is_number(cells[1]) and not cells[1].isdigit()  # "about 1.5"
    return (
        is_word(filled[0])
        and not shaped
        and (not labelled or (any(map(is_word, filled[1:])) and len(cells) != width))
    )


def _has_labels(header: list[str] | None, rows: list[Row], vector: bool, layout: Layout) -> bool:
    if "labels" in layout:
        return bool(layout["labels"])
    leading = [row.cells[0] for row in rows]
    width = len(rows[0].cells)
    heading = None if header is None else header[0].lower() if len(header) == width else ""
    if _is_label(leading[-1]):
        for row in rows:
            named = (
                _is_label(row.cells[0])
                or heading == ""
                or (heading is not None and not is_number(row.cells[0]))
            )
            if not named or row.cells[0].lower().rstrip(":") in _TOTALS:
                culprit = rows[-1] if is_number(row.cells[0]) and not named else row
                raise ValueError(
                    f"line {culprit.line}, column 1: {culprit.cells[0]!r:.40} "
                    f"is neither a number nor a row label. Remove or correct it"
                )
        return True
    # Above two columns, a single cell is as likely a title as a heading.
    sure = header is not None and (len(header) > 1 or (vector and len(rows) > 1))
    distinct = _whole(leading) is not None and len(set(leading)) == len(leading)
    if sure and heading in _INDEX_HEADINGS and distinct:
        return True
    if vector and width == 2 and len(rows) > 1 and distinct and (sure or (counts(leading) and len(rows) > 2)):
        return True
    doubt = "its first column could be data or row labels"
    if header is not None and len(header) == width and heading == "":
        raise TwoReadings(f"{doubt}, as it has no heading", "labels")
    numbered = counts(leading) and leading[0] in ("0", "1")
    if len(rows) > 1 and (numbered or are_years(leading)):
        styled = _all_decimal([cell for row in rows[:50] for cell in row.cells[1:]])
        raise TwoReadings(doubt, "labels", usual=not (len(rows) > 2 and (sure or styled)))
    return False


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    rows = [row for row in rows if any(row.cells)]
    indent = min((next(k for k, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    return [Row(row.line, row.cells[indent:], indent) for row in rows]


def _without_text_columns(rows: list[Row]) -> list[Row]:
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


def _decimal_mark(rows: list[Row], delimiter: str | None) -> str:
    """The mark that the cells prove. One such as 1,234 proves nothing: it may be a thousand or about one."""
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    if delimiter != ";" and not any("," in cell for _, cell in cells):
        return "."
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
        f"line {doubtful[0]}: {doubtful[1]!r} could have a decimal mark or a thousands separator",
        "decimal",
        (".", ","),
    )


def _value(row: Row, column: int, decimal: str) -> float:
    cell = row.cells[column]
    value = to_number(cell, decimal)
    if value is None:
        problem = f"{cell!r:.40} is not a number" if cell else "the cell is empty. Write 0 if it means zero"
        raise ValueError(f"line {row.line}, column {row.skipped + column + 1}: {problem}")
    if np.isinf(value) and re.search("[0-9][eEdD]", cell):
        raise ValueError(
            f"line {row.line}, column {row.skipped + column + 1}: {cell!r:.40} "
            f"is too large. Write Inf if it means no bound"
        )
    return value
