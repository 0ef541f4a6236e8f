"""A comparison's table as text, CSV and LaTeX. Users' names and titles stay text in each."""

import csv
import io
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from .._base.outcomes import Status
from .._base.tables import html_table
from .rate import Rate

if TYPE_CHECKING:
    from .compare import Comparison

UNSETTLED_RATE = "A rate with a question mark is only the present slope, which has not settled to a power."
_LATEX_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "−": "$-$",
    "²": r"\textsuperscript{2}",
    "λ": r"$\lambda$",
    "β": r"$\beta$",
    "α": r"$\alpha$",
    "γ": r"$\gamma$",
    "ε": r"$\varepsilon$",
}
# Up to this many methods run across a LaTeX table, since a page holds few columns and many rows.
_MOST_ACROSS = 4


class Column(NamedTuple):
    heading: str
    style: str  # a format specification; empty for text
    values: Sequence[str | float | None]

    @property
    def data(self) -> list[str | float]:
        """A rate is a plain number, and what is missing is NaN."""
        return [
            math.nan if each is None else float(each) if isinstance(each, Rate) else each
            for each in self.values
        ]

    @property
    def shown(self) -> list[str]:
        def text(value: str | float | None) -> str:
            is_missing = value is None or (isinstance(value, float) and math.isnan(value))
            return (
                value._brief if isinstance(value, Rate) else "-" if is_missing else format(value, self.style)
            )

        return [text(each) for each in self.values]


def columns_of(comparison: "Comparison") -> list[Column]:
    rows = list(comparison.values())

    def numbers(heading: str, style: str, values: Iterable[float | None]) -> Column:
        pairs = zip(rows, values, strict=True)
        return Column(heading, style, [None if row.status is Status.ERROR else value for row, value in pairs])

    has_seeds = any(len(row.trajectories) > 1 for row in rows)
    work = [(f"calls to {each:.0e}".replace("e-0", "e-"), each) for each in rows[0].work_to]
    return [
        Column("method", "", [row.name for row in rows]),
        Column("status", "", [str(row.status) for row in rows]),
        numbers("error", ".2e", [row.error for row in rows]),
        *([numbers("standard error", ".1e", [row.standard_error for row in rows])] if has_seeds else []),
        numbers("residual", ".1e", [row.residual for row in rows]),
        numbers("rate", ".2f", [row.rate for row in rows]),
        *(numbers(heading, ".0f", [row.work_to[key] for row in rows]) for heading, key in work),
        numbers("operator calls", "d", [row.trajectory.stats["operator_calls"] for row in rows]),
        numbers("resolvent calls", "d", [row.trajectory.stats["resolvent_calls"] for row in rows]),
        numbers("run (s)", ".3f", [row.seconds for row in rows]),
        numbers("compile (s)", ".2f", [row.compile_seconds for row in rows]),
    ]


def data_columns(comparison: "Comparison") -> list[Column]:
    """Where the rate is a number, what kind it is has a column of its own."""
    return [*columns_of(comparison), Column("rate kind", "", [row.rate.kind for row in comparison.values()])]


def _as_html(comparison: "Comparison") -> str:
    columns = columns_of(comparison)
    return html_table(
        zip(*(column.shown for column in columns), strict=True),
        headings=[column.heading for column in columns],
        caption=comparison.problem.title,
        notes=comparison.notes,
    )


def _as_text(comparison: "Comparison") -> str:
    aligned = []
    for column in columns_of(comparison):
        above, _, below = column.heading.rpartition(" ")
        cells = [above, below, *column.shown]
        width = max(map(len, cells))
        aligned.append([cell.rjust(width) if column.style else cell.ljust(width) for cell in cells])
    lines = ["  ".join(row).rstrip() for row in zip(*aligned, strict=True)]
    return "\n".join(
        [*lines, *(textwrap.fill(note, 110, subsequent_indent="  ") for note in comparison.notes)]
    )


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") else text


def _as_csv(comparison: "Comparison") -> str:
    def cell(value: str | float) -> str | float:
        return spreadsheet_text(value) if isinstance(value, str) else "" if math.isnan(value) else value

    text = io.StringIO()
    columns = [[column.heading, *map(cell, column.data)] for column in data_columns(comparison)]
    csv.writer(text, lineterminator="\n").writerows(zip(*columns, strict=True))
    return text.getvalue()


def _escape(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in text).replace("--", "-{}-")


def _latex_rows(columns: list[Column]) -> tuple[list[list[str]], list[list[str]]]:
    """The rows of the head and of the body."""
    if len(columns[0].values) <= _MOST_ACROSS:
        names, *measures = ([column.heading, *column.shown] for column in columns)
        return [names], measures
    # The page has no room for what says nothing, nor for the time that compiling took.
    kept = [each for each in columns[:-1] if set(each.shown) not in ({"-"}, {"completed"})]
    above, _, below = zip(*(column.heading.rpartition(" ") for column in kept), strict=True)
    return [list(above), list(below)], [list(row) for row in zip(*(each.shown for each in kept), strict=True)]


def _as_latex(comparison: "Comparison") -> str:
    head, body = _latex_rows(columns_of(comparison))

    def line(cells: list[str]) -> str:
        return " & ".join(map(_escape, cells)) + r" \\"

    caption = [rf"\caption{{{_escape(comparison.problem.title)}}}"] if comparison.problem.title else []
    is_long = len(comparison) > _MOST_ACROSS
    return "\n".join(
        [
            r"\begin{table}",
            r"\centering",
            *caption,
            *([r"\scriptsize\setlength{\tabcolsep}{2.5pt}"] if is_long else []),
            rf"\begin{{tabular}}{{l{'r' * (len(head[0]) - 1)}}}",
            r"\hline",
            *map(line, head),
            r"\hline",
            *map(line, body),
            r"\hline",
            r"\end{tabular}",
            *([rf"\par{{\footnotesize {UNSETTLED_RATE}}}"] if UNSETTLED_RATE in comparison.notes else []),
            r"\end{table}",
            "",
        ]
    )


STYLES = {"text": _as_text, "csv": _as_csv, "latex": _as_latex, "html": _as_html}
