"""A table from a sheet of a .xlsx or .ods workbook. Only the cells that are read can refuse it."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .disk import MAX_TEXT_BYTES, blaming_the_file, check_bytes
from .extras import extra
from .layout import Layout, TextRow, TwoReadings, are_years, counts, numbers_of
from .numerals import is_number, is_word
from .sheet_flaws import ERROR_TEXT, RANGE, Block, Flaws, cell_name, flaws_by_sheet, holds_error
from .suggestions import chosen

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

WORKBOOKS = (".xlsx", ".xlsm", ".ods")


def read_sheet(path: Path, vector: bool, where: str | None, default: str, layout: Layout) -> np.ndarray:
    """`where` is a sheet, a range, or both as in Sheet1!B2:D5."""
    calamine = extra("python_calamine", "workbooks", "reading a workbook")
    with blaming_the_file(f"it is damaged, locked, or not a {path.suffix} file", ValueError, MemoryError):
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(info.file_size for info in archive.infolist()), MAX_TEXT_BYTES, "unpacks to")
            sheets = flaws_by_sheet(archive)
        with calamine.CalamineWorkbook.from_path(str(path)) as book:
            names = [name for name in book.sheet_names if name in sheets]
            if where is None and len(names) > 1:  # a sheet of notes is no candidate
                names = [each for each in names if _may_hold_numbers(book, each, sheets[each])] or names
            name, block = _place(names, where, default)
            flaws = sheets[name]
            flaws.check_size()
            _refuse_failed(flaws, block)
            cells = _cells(book, name)
    filled = Block(0, 0, len(cells), max(map(len, cells), default=0))
    if block is None:
        return _whole_sheet(_rows(cells, filled, flaws), flaws, vector, layout)
    if block.within(filled) != block:
        raise _empty_cell(block.bottom - 1, block.right - 1, flaws)
    return _range(_rows(cells, block, flaws), flaws, vector, layout)


def _cells(book: "CalamineWorkbook", name: str) -> Sequence[Sequence[object]]:
    """From A1 on. Merged cells are among a sheet's `Flaws`, since the library finds none in an .ods file."""
    return book.get_sheet_by_name(name, load_merged_cells=False).to_python(skip_empty_area=False)


def _may_hold_numbers(book: "CalamineWorkbook", name: str, flaws: Flaws) -> bool:
    if flaws.has_failed_formula or flaws.is_too_large:
        return True
    return any(is_number(_text(cell)) for row in _cells(book, name) for cell in row)


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 2**53 else f"{cell:.17e}"
    return str(cell).strip()


def _place(sheets: list[str], where: str | None, default: str) -> tuple[str, Block | None]:
    if not sheets:
        raise ValueError("it has no sheets")
    name, _, cells = (where or "").rpartition("!")
    if where in sheets or not (name or ":" in cells or RANGE.fullmatch(cells)):
        name = where or ""
        cells = ""
    name = chosen(sheets, name.strip("'") or None, default, "sheet", f"data.xlsx:{sheets[0]}!A1:C9")
    return name, Block.named(cells) if cells else None


def _refuse_failed(flaws: Flaws, block: Block | None) -> None:
    for cells, cause in flaws.failed:
        if read := cells.within(block or cells):
            advice = "" if block else ", or name a range without it"
            raise ValueError(f"the cell {cell_name(read.top, read.left)} {cause}{advice}")


def _rows(cells: Sequence[Sequence[object]], block: Block, flaws: Flaws) -> list[TextRow]:
    """The block as it is shown: a merged cell may hide values under it."""
    texts = [
        [_text(cell) for cell in row[block.left : block.right]] for row in cells[block.top : block.bottom]
    ]
    for merged in flaws.merged:
        if part := merged.within(block):
            for row in range(part.top, part.bottom):
                first = part.left + ((row, part.left) == (merged.top, merged.left))
                for column in range(first, part.right):
                    texts[row - block.top][column - block.left] = ""
    for row, line in enumerate(texts, block.top):
        for column, text in enumerate(line, block.left):
            if ERROR_TEXT.fullmatch(text):  # pasted as text, it could pass for a heading
                raise ValueError(f"the cell {cell_name(row, column)} {holds_error(text)}")
    return [TextRow(number, line, block.left) for number, line in enumerate(texts, block.top + 1)]


def _whole_sheet(rows: list[TextRow], flaws: Flaws, vector: bool, layout: Layout) -> np.ndarray:
    """A merged number may stand for one entry or for several, unless all are merged alike."""
    table = numbers_of(rows, vector, layout)
    data = {row.line - 1: row.cells for row in [row for row in rows if any(row.cells)][-len(table) :]}
    merged = [
        each for each in flaws.merged if is_number("".join(data.get(each.top, [])[each.left : each.left + 1]))
    ]
    sizes = {(each.bottom - each.top, each.right - each.left) for each in merged}
    if merged and (len(sizes) > 1 or len(merged) < table.size):
        raise ValueError(
            f"the number in {merged[0]} is merged over several cells. Unmerge it, or name a range"
        )
    return table


def _range(rows: list[TextRow], flaws: Flaws, vector: bool, layout: Layout) -> np.ndarray:
    """Each cell of a range is an entry, a heading or a label, and only headings and labels may have gaps."""
    for row in rows:
        if not any(row.cells):
            raise _empty_cell(row.line - 1, row.skipped, flaws)
    if all(is_number(cell) for row in rows for cell in row.cells):
        return _only_numbers(rows, vector, layout)
    has_corner = is_word(rows[-1].cells[0]) or bool(layout.get("header") or layout.get("labels"))
    first = next((k for k, row in enumerate(rows) if not _may_be_heading(row.cells, has_corner)), len(rows))
    _refuse_gaps(rows[first:], flaws)
    table = numbers_of(rows, vector, layout)
    _refuse_gaps(rows[-len(table) :], flaws)
    return table


def _may_be_heading(cells: list[str], has_corner: bool) -> bool:
    """Whether the row can be one. An empty first cell makes it one in a table with a corner, or before numbering."""
    if any(map(is_word, cells)) or not any(map(is_number, cells)):
        return True
    return not cells[0] and (
        has_corner or (cells[1] in ("0", "1") and counts(cells[1:])) or are_years(cells[1:])
    )


def _only_numbers(rows: list[TextRow], vector: bool, layout: Layout) -> np.ndarray:
    """They are all entries, unless only the reading that a whole sheet would get fits the problem."""
    try:
        table = numbers_of(rows, vector, layout)
    except TwoReadings as doubt:
        if doubt.option == "decimal":
            raise
        raise _could_lose(doubt.option, rows) from None
    if table.shape[0] < len(rows) and "header" not in layout:
        raise _could_lose("header", rows)
    if table.shape[1] < len(rows[0].cells) and "labels" not in layout:
        raise _could_lose("labels", rows)
    return table


def _could_lose(option: str, rows: list[TextRow]) -> TwoReadings:
    """A range that is too large by mistake may fit without its edge too, so a loss of plain numbers is warned of."""
    side, edge = ("row", rows[0].cells) if option == "header" else ("column", [row.cells[0] for row in rows])
    is_numbering = len(edge) > 1 and (are_years(edge) or counts(edge))
    caution = (
        f"the range fits only without its first {side}, which was left out. "
        f"Correct the range, or confirm this with {{ file = …, {option} = true }}"
    )
    return TwoReadings(
        f"the range has the shape {len(rows), len(rows[0].cells)}, and its first {side} could be data or headings",
        option,
        usual=True,
        caution=None if is_numbering else caution,
    )


def _refuse_gaps(rows: list[TextRow], flaws: Flaws) -> None:
    """A column of words holds no entries, and the label of a group often stands only in its first row."""
    columns = zip(*(row.cells for row in rows), strict=True)
    of_words = [any(map(is_word, column)) and not any(map(is_number, column)) for column in columns]
    for row in rows:
        for k, cell in enumerate(row.cells):
            if not cell and not of_words[k]:
                raise _empty_cell(row.line - 1, row.skipped + k, flaws)


def _empty_cell(row: int, column: int, flaws: Flaws) -> ValueError:
    cell = Block(row, column, row + 1, column + 1)
    merged = next((f", as part of the merged {each}" for each in flaws.merged if cell.within(each)), "")
    return ValueError(
        f"the cell {cell_name(row, column)} of the range is empty{merged}. Write 0 where it means zero"
    )
