"""Workbooks by openpyxl and by LibreOffice, with a flaw in each cell of a table in turn.

A reading that includes the flaw must be refused, and any other must give the numbers that it names.
"""

import collections
import itertools
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import openpyxl
from openpyxl.utils import get_column_letter

from dynbep._files.array_files import read_array

from .common import row, table

_SHAPES = ((3, 3), (4, 1), (1, 4))
_FLAWS = ("=1/0", "=NA()", "=SQRT(-1)", "=nothing", '="a"+1', "#REF!", "merged")
# The table's first cell is B3, under a row of headings or not.
_TOP, _LEFT = 3, 2
Cells = tuple[range, range]


def _values(shape: tuple[int, int]) -> np.ndarray:
    return np.arange(shape[0] * shape[1]).reshape(shape) * 1.25 - 3.125


def _address(cells: Cells) -> str:
    return ":".join(f"{get_column_letter(_LEFT + cells[1][end])}{_TOP + cells[0][end]}" for end in (0, -1))


def _flawed(shape: tuple[int, int], flaw: str) -> Iterator[Cells]:
    """Each cell, and each whole row and column. A merge hides one cell under the one before it."""
    rows, columns = map(range, shape)
    for i, j in itertools.product(rows, columns):
        if flaw != "merged" or i or j:
            yield rows[i : i + 1], columns[j : j + 1]
    if flaw != "merged":
        yield from ((rows[i : i + 1], columns) for i in rows)
        yield from ((rows, columns[j : j + 1]) for j in columns)


def _write(path: Path, shape: tuple[int, int], flaw: str, is_headed: bool) -> list[Cells]:
    """A sheet for each place of the flaw, after one that is clean."""
    book, places = openpyxl.Workbook(), [(range(0), range(0)), *_flawed(shape, flaw)]
    for number, (rows, columns) in enumerate(places):
        sheet = book.create_sheet(f"case {number}")
        for (i, j), value in np.ndenumerate(_values(shape)):
            sheet.cell(_TOP + i, _LEFT + j, value)
            sheet.cell(_TOP - 1, _LEFT + j, f"part {'abcd'[j]}" if is_headed else None)
        for i, j in itertools.product(rows, columns):
            if flaw == "merged":
                sheet.merge_cells(_address((range(i - (not j), i + 1), range(j - bool(j), j + 1))))
            else:
                sheet.cell(_TOP + i, _LEFT + j, flaw)
    book.save(path)
    return places


def _outcomes(path: Path, shape: tuple[int, int], places: list[Cells], is_headed: bool) -> Iterator[str]:
    rows, columns = map(range, shape)
    parts = [
        (rows, columns),
        (rows[1:], columns),
        (rows[:-1], columns),
        (rows, columns[1:]),
        (rows, columns[:-1]),
    ]
    readings = [("", (rows, columns)), *((f"!{_address(part)}", part) for part in parts if all(part))]
    if is_headed:
        readings.append((f"!{_address((range(-1, shape[0]), columns))}", (rows, columns)))
    for (number, flawed), (address, part) in itertools.product(enumerate(places), readings):
        is_flawed = all(set(mine) & set(read) for mine, read in zip(flawed, part, strict=True))
        try:
            found = read_array(path, 1 in shape, f"case {number}{address}")
        except ValueError:
            yield "rightly refused" if is_flawed else "wrongly refused"
            continue
        expected = _values(shape)[np.ix_(*part)]
        is_right = not is_flawed and np.array_equal(found, expected.squeeze() if 1 in shape else expected)
        yield "read" if is_right else "misread"


def written_workbooks() -> None:
    headings = ("read", "rightly refused", "wrongly refused", "misread")
    table("Workbooks with a flaw in each position", "writer", *headings)
    with tempfile.TemporaryDirectory() as name:
        folder, cases = Path(name), list(itertools.product(_SHAPES, _FLAWS, (False, True)))
        paths = [folder / f"{k}.xlsx" for k in range(len(cases))]
        places = [_write(path, *case) for path, case in zip(paths, cases, strict=True)]
        written = {"openpyxl": paths}
        for ending in ("xlsx", "ods") if shutil.which("soffice") else ():
            profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
            command = [
                "soffice",
                profile,
                "--headless",
                "--convert-to",
                ending,
                "--outdir",
                folder / ending,
                *paths,
            ]
            subprocess.run(command, check=True, capture_output=True)
            written[f"LibreOffice, .{ending}"] = [folder / ending / f"{path.stem}.{ending}" for path in paths]
        for writer, files in written.items():
            tally: collections.Counter = collections.Counter()
            for path, (shape, _, is_headed), flawed in zip(files, cases, places, strict=True):
                tally.update(_outcomes(path, shape, flawed, is_headed))
            row(writer, *(tally[each] for each in headings))
        if len(written) == 1:
            row("LibreOffice is not installed")
