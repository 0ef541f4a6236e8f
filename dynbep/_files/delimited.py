"""From CSV or plain text to rows of cells: comments, the separator and quotes."""

import csv
import re

import numpy as np

from .layout import Layout, TextRow, TwoReadings, counts, numbers_of
from .numerals import is_number, is_word, to_number

_COMMENT = re.compile(r"\s*(%|//|#(?![A-Z/0]+[!?]|N/A))")  # #DIV/0! is a failed cell
# The separator is read off this many of the last lines, which are free of titles.
_SAMPLE = 200


def parse_table(text: str, vector: bool, layout: Layout | None = None) -> np.ndarray:
    """The numbers, as a matrix. `vector` says that one row or one column is expected."""
    layout = dict(layout or {})
    lines = [
        (number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip().strip(',;|" \t')
    ]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" "), re.IGNORECASE) if lines else None
    lines = lines[1:] if declared else lines
    marked = {number for number, line in lines if _COMMENT.match(line)}
    plain = [line for number, line in lines if number not in marked]
    if not any(re.search("[0-9]|inf|∞", line, re.IGNORECASE) for line in plain):
        plain = [line for _, line in lines]
    if not plain:
        raise ValueError("it holds no numbers")
    delimiter = declared[1] if declared else _delimiter(plain, vector, layout.get("decimal"))
    rows = [TextRow(number, _split(line, delimiter, number)) for number, line in lines]
    rows = _without_comments(rows, marked, delimiter, layout.get("comments"))
    if _names_are_quoted(plain):
        layout.setdefault("labels", True)
    table = numbers_of(rows, vector, layout, delimiter)
    if table.shape[1] == 1:
        _refuse_empty_cells(text, rows)
    return table


def _refuse_empty_cells(text: str, rows: list[TextRow]) -> None:
    """In one column, a pair of quotes is how a missing value differs from an empty row."""
    heading = max((row.line for row in rows if not any(map(is_number, row.cells))), default=0)
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() == '""' and number > heading:
            raise ValueError(f"line {number}: the cell is empty. Write 0 if it means zero")


def _shaped_like_rows(
    marked: list[TextRow], body: list[TextRow], delimiter: str | None
) -> tuple[list[TextRow], list[TextRow]]:
    """Of the lines that start as comments do: those that may be headings, and those that may be labelled rows."""
    last = body[-1].cells
    shaped = [row for row in marked if len(row.cells) == len(last) > 1]
    headings = [row for row in shaped if row.cells[0] == "#" and delimiter != " " and row.line < body[0].line]
    if is_number(last[0]):  # the table has no labels
        return headings, []
    with_numbers = (row for row in shaped if all(map(is_number, row.cells[1:])))
    return headings, [row for row in with_numbers if _COMMENT.sub("", row.cells[0], 1).strip()]


def _without_comments(
    rows: list[TextRow], marked: set[int], delimiter: str | None, told: bool | str | None
) -> list[TextRow]:
    """A label or a heading may start as a comment does."""
    plain = [row for row in rows if row.line not in marked]
    if not marked or told or not rows:
        return plain
    data = [row for row in plain if any(map(is_number, row.cells))]
    body = data or rows
    headings, labelled = _shaped_like_rows([row for row in rows if row.line in marked], body, delimiter)
    if not data and not plain and len(labelled) < len(rows):
        return []
    # Nobody comments out every row, and the programs that comment with % write no labels.
    doubtful = [row for row in labelled if data and not row.cells[0].startswith("%")]
    if told is None and doubtful:
        raise TwoReadings(f"line {doubtful[0].line} could be a row of data or a comment", "comments")
    kept = [row._replace(cells=["label", *row.cells[1:]]) for row in labelled]
    return sorted([*plain, *headings, *kept])


def _names_are_quoted(lines: list[str]) -> bool:
    """R quotes its row names, which may be numbers, and leaves its numbers bare."""
    body = [line.strip() for line in lines[1:][-_SAMPLE:] or lines]
    return all(re.fullmatch(r'"[0-9]+"[ \t,;]+[^"]+', line) for line in body)


def _delimiter(lines: list[str], vector: bool, decimal: bool | str | None) -> str | None:
    """The separator, " " for runs of blanks, or None for one column."""
    body = [line for line in lines if re.search("[0-9]", line)][-_SAMPLE:] or lines
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in body]
    for candidate in ";\t|":
        if candidate in bare[-1].rstrip("\t"):
            aligned = candidate == "\t" and re.search(r",\t|[0-9] +[-+]?[0-9]", bare[-1])
            if not aligned:
                return candidate
    numeric = [line for line in bare if not is_word(re.split(r"[,\s]", line.strip())[0])] or bare[-1:]
    if _is_parted_by_blanks(numeric):
        return " "
    if '"' in body[-1] or any(to_number(line.strip(), ",") is None for line in numeric):
        return ","
    # What remains are lines such as 1,5, which are one number or two.
    if decimal is not None:
        return None if decimal == "," else ","
    heading = next(
        (line for line in lines[::-1] if to_number(line.strip(), ",") is None or line[0] == ","), ""
    )
    return None if _is_one_column(numeric, re.sub(r'"[^"]*"', "x", heading), vector) else ","


def _is_parted_by_blanks(numeric: list[str]) -> bool:
    """Whether there is no comma, or the commas are decimal marks in numbers that blanks part."""
    beside_decimal_comma = r"[0-9f][ \t]+[-+−]?[0-9]+,[0-9]|,[0-9]+[ \t]+[-+−]?[0-9]"
    return not any("," in line for line in numeric) or any(
        re.search(beside_decimal_comma, line) for line in numeric
    )


def _is_one_column(lines: list[str], heading: str, vector: bool) -> bool:
    """Whether lines such as 1,5 are numbers with a decimal comma, and not two columns of whole numbers."""
    if re.fullmatch(r"[^,]*,[^ ,][^,]*", heading) or len(lines) < 2:
        return False
    pairs = [line.strip().partition(",") for line in lines]
    if any(not comma or re.match("0[0-9]", fraction) or whole == "-0" for whole, comma, fraction in pairs):
        return vector or all(comma for _, comma, _ in pairs)
    if vector and counts([whole for whole, _, _ in pairs]):
        raise TwoReadings(
            f"lines such as {lines[0]!r} could be a row number and a value, or numbers with a decimal comma",
            "decimal",
        )
    return vector


def _split(line: str, delimiter: str | None, number: int) -> list[str]:
    if delimiter is None:
        return [line.strip().strip('"')]
    if delimiter == " ":
        return [cell.strip('"').strip() for cell in re.findall(r'"[^"]*"|[^ \t]+', line.strip())]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}") from None
