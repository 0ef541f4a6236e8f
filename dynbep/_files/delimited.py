"""A table of numbers from CSV or plain text. What could be read in two ways is refused."""

import csv
import re
from typing import NamedTuple

import numpy as np

from .numerals import is_number, is_word, to_number

_INDEX_HEADINGS = ("", "id", "index", "row", "no", "no.", "nr", "nr.", "unnamed: 0")
_TOTALS = ("total", "totals", "sum", "grand total", "summe", "gesamt")


class _Row(NamedTuple):
    line: int
    cells: list[str]
    # Cells dropped on the left, so that messages count columns as the file does.
    skipped: int = 0


def parse_table(text: str, vector: bool) -> np.ndarray:
    """The numbers, as a matrix. `vector` says that one row or one column is expected."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if _has_content(line)]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" "), re.IGNORECASE) if lines else None
    lines = lines[1:] if declared else lines
    if not lines:
        raise ValueError("it holds no numbers")
    delimiter = declared[1] if declared else _delimiter([line for _, line in lines], vector)
    rows = _without_empty_columns([_Row(number, _split(line, delimiter, number)) for number, line in lines])
    rows = _without_labels(_without_text_columns(rows))
    if len(rows[0].cells) == 1:  # in one column, this is how a missing value differs from an empty row
        for number, line in enumerate(text.split("\n"), 1):
            if line.strip() == '""':
                raise ValueError(f"line {number}: the cell is empty. Write 0 if it means zero")
    decimal = _decimal_mark(rows, delimiter)
    return np.array([[_value(row, column, decimal) for column in range(len(row.cells))] for row in rows])


def _has_content(line: str) -> bool:
    stripped = line.strip()
    comment = re.match(r"%|//|#(?![A-Z/0]+[!?]|N/A)", stripped)  # #DIV/0! is a failed cell
    return bool(stripped.strip(',;|" \t')) and not comment


def _delimiter(lines: list[str], vector: bool) -> str | None:
    """The separator, " " for runs of blanks, or None for one column. The last lines show it best."""
    body = [line for line in lines if re.search("[0-9]", line)][-200:] or lines
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in body]
    for candidate in ";\t|":
        if candidate in bare[-1].rstrip("\t"):
            aligned = candidate == "\t" and re.search(r",\t|[0-9] +[-+]?[0-9]", bare[-1])
            if not aligned:
                return candidate
    numeric = [line for line in bare if not is_word(re.split(r"[,\s]", line.strip())[0])] or bare[-1:]
    if not any("," in line for line in numeric) or any(
        re.search(r"[0-9f][ \t]+[-+−]?[0-9]+,[0-9]|,[0-9]+[ \t]+[-+−]?[0-9]", line) for line in numeric
    ):
        return " "
    if len(numeric) > 1 and all(to_number(line.strip(), ",") is not None for line in numeric):
        # One column with decimal commas, or two columns of whole numbers.
        pairs = [line.strip().partition(",") for line in numeric]
        if any(
            not comma or re.match("0[0-9]", fraction) or whole == "-0" for whole, comma, fraction in pairs
        ):
            if vector or all(comma for _, comma, _ in pairs):
                return None
        elif vector:
            if _counts([whole for whole, _, _ in pairs]):
                raise ValueError(
                    f"lines such as {numeric[0]!r} could be numbers with a decimal comma, or a row number and a "
                    "value. Use a decimal point, or remove the row numbers"
                )
            return None
    return ","


def _split(line: str, delimiter: str | None, number: int) -> list[str]:
    if delimiter is None:
        return [line.strip().strip('"')]
    if delimiter == " ":
        return [cell.strip('"').strip() for cell in re.findall(r'"[^"]*"|[^ \t]+', line.strip())]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}") from None


def _without_empty_columns(rows: list[_Row]) -> list[_Row]:
    rows = [row for row in rows if any(row.cells)]
    indent = min((next(k for k, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    return [_Row(row.line, row.cells[indent:], indent) for row in rows]


def _without_text_columns(rows: list[_Row]) -> list[_Row]:
    """Drop further columns of words, such as remarks. Only under a heading are they surely no mistake."""
    data = [row for row in rows if any(map(is_number, row.cells))]
    width = len(data[-1].cells) if data else 0
    above = [row.cells for row in rows if data and row.line < data[0].line]
    if not any(len(cells) == width and all(map(is_word, cells[1:])) for cells in above):
        return rows
    words = [
        k for k in range(1, width) if all(len(row.cells) == width and is_word(row.cells[k]) for row in data)
    ]
    return [row._replace(cells=[cell for k, cell in enumerate(row.cells) if k not in words]) for row in rows]


def _counts(cells: list[str]) -> bool:
    """Whether the cells are consecutive whole numbers, as row numbers, column numbers and years are."""
    if not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return False
    return [int(cell) for cell in cells] == list(range(int(cells[0]), int(cells[0]) + len(cells)))


def _without_labels(rows: list[_Row]) -> list[_Row]:
    """Drop titles, a header and a column of row labels, and nothing that might be data."""
    data = [row for row in rows if any(map(is_number, row.cells))]
    if not data:
        raise ValueError("it holds no numbers")
    width, labelled = len(data[-1].cells), is_word(data[-1].cells[0])
    header: list[str] | None = None
    first = 0
    while first < len(rows) - 1 and _is_heading(rows[first].cells, width, labelled):
        header, first = rows[first].cells, first + 1
    rows = rows[first:]
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but line {rows[0].line} has {len(rows[0].cells)}. "
                "Fill in empty cells, remove notes under the table, and use one separator throughout"
            )
    leading = [row.cells[0] for row in rows]
    if labelled:
        for row in rows:
            if not is_word(row.cells[0]) or row.cells[0].lower().rstrip(":") in _TOTALS:
                culprit = rows[-1] if is_number(row.cells[0]) else row
                raise ValueError(
                    f"line {culprit.line}, column 1: {culprit.cells[0]!r:.40} "
                    f"is neither a number nor a row label. Remove or correct it"
                )
    numbered = (
        header is not None
        and width > 1
        and _counts(leading)
        and (header[0].lower() in _INDEX_HEADINGS if len(header) == width else len(header) == width - 1 > 1)
    )
    if header is not None and header[0] == "" and len(header) == width and not (labelled or numbered):
        raise ValueError(
            "its first column has no heading, so it could be row labels or data. Remove it, or give it a heading"
        )
    drop = int(labelled or numbered)
    rows = [_Row(row.line, row.cells[drop:], row.skipped + drop) for row in rows]
    top, rest = rows[0].cells, [cell for row in rows[1:50] for cell in row.cells]
    if (
        header is None
        and _counts(top)
        and rest
        and (
            int(top[0]) > 1800
            if labelled and len(top) > 1
            else top[0] == "0" and len(top) > 1 and all("." in cell for cell in rest)
        )
    ):
        raise ValueError(
            f"line {rows[0].line} could be column numbers or data. Remove it, or write its numbers with a decimal point"
        )
    return rows


def _is_heading(cells: list[str], width: int, labelled: bool) -> bool:
    filled = [cell for cell in cells if cell]
    if all(map(is_word, filled)):
        return True
    if cells[0] == "" and len(cells) == width and _counts(cells[1:]):
        return True
    # A title that mentions a number, and is not shaped like a row of the table.
    shaped = len(cells) == width and sum(map(is_number, cells[1:])) > (width - 1) / 2
    shaped |= width == 1 and len(cells) == 2 and is_number(cells[1]) and not cells[1].isdigit()  # "about 1.5"
    return (
        is_word(filled[0])
        and not shaped
        and (not labelled or (any(map(is_word, filled[1:])) and len(cells) != width))
    )


def _decimal_mark(rows: list[_Row], delimiter: str | None) -> str:
    """The mark that the cells prove. One such as 1,234 proves nothing: it may be a thousand or about one."""
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    if delimiter != ";" and not any("," in cell for _, cell in cells):
        return "."
    proofs: dict[str, tuple[int, str]] = {}
    doubtful = None
    for line, cell in cells:
        point, comma = to_number(cell), to_number(cell, ",")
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
    raise ValueError(
        f"line {doubtful[0]}: {doubtful[1]!r} could have a decimal mark or a thousands separator. "
        "Save it without thousands separators, and with commas between cells and points in numbers"
    )


def _value(row: _Row, column: int, decimal: str) -> float:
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
