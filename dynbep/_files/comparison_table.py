"""A comparison's table as text, CSV and LaTeX. Users' names and titles stay text in each."""

import csv
import io
import math
import textwrap
from typing import Any, NamedTuple

from .._base.outcomes import Status
from .._base.tables import data_frame, html_table
from .._experiments.compare import UNSETTLED_RATE, Comparison, as_frame, tabulate, write_latex
from .._experiments.rate import Rate
from .._running.trajectory import write_csv
from .disk import replacing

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
    values: list[Any]

    @property
    def shown(self) -> list[str]:
        return [_shown(value, self.style) for value in self.values]


def _shown(value: Any, style: str) -> str:
    if isinstance(value, Rate):
        return value._brief
    return "-" if _is_missing(value) else format(value, style)


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def columns_of(comparison: Comparison) -> list[Column]:
    results = list(comparison.results.values())

    def column(heading: str, style: str, get: Any) -> Column:
        return Column(
            heading, style, [None if style and each.status is Status.ERROR else get(each) for each in results]
        )

    return [
        column("method", "", lambda each: each.name),
        column("status", "", lambda each: str(each.status)),
        column("error", ".2e", lambda each: each.error),
        column("residual", ".1e", lambda each: each.residual),
        column("rate", ".2f", lambda each: each.rate),
        *(
            column(
                f"calls to {accuracy:.0e}".replace("e-0", "e-"),
                ".0f",
                lambda each, key=accuracy: each.work_to[key],
            )
            for accuracy in results[0].work_to
        ),
        column("operator calls", "d", lambda each: each.trajectory.stats["operator_calls"]),
        column("resolvent calls", "d", lambda each: each.trajectory.stats["resolvent_calls"]),
        column("run (s)", ".3f", lambda each: each.seconds),
        column("compile (s)", ".2f", lambda each: each.compile_seconds),
    ]


def data_columns(comparison: Comparison) -> list[Column]:
    """Where the rate is a number, what kind it is has a column of its own."""
    return [
        *columns_of(comparison),
        Column("rate kind", "", [each.rate.kind for each in comparison.values()]),
    ]


def _as_html(comparison: Comparison) -> str:
    columns = columns_of(comparison)
    return html_table(
        zip(*(column.shown for column in columns), strict=True),
        headings=[column.heading for column in columns],
        caption=comparison.problem.title,
        notes=comparison.notes,
    )


@as_frame.register
def _as_frame(comparison: Comparison) -> Any:
    def cells(column: Column) -> list[Any]:
        return [
            math.nan if each is None else float(each) if isinstance(each, Rate) else each
            for each in column.values
        ]

    return data_frame({column.heading: cells(column) for column in data_columns(comparison)}).set_index(
        "method"
    )


def _as_text(comparison: Comparison) -> str:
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


def _as_csv(comparison: Comparison) -> str:
    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return spreadsheet_text(value)
        return "" if _is_missing(value) else float(value) if isinstance(value, Rate) else value

    text = io.StringIO()
    columns = [[column.heading, *map(cell, column.values)] for column in data_columns(comparison)]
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
    kept = [
        each
        for each in columns
        if set(each.shown) not in ({"-"}, {"completed"}) and "compile" not in each.heading
    ]
    above, _, below = zip(*(column.heading.rpartition(" ") for column in kept), strict=True)
    return [list(above), list(below)], [list(row) for row in zip(*(each.shown for each in kept), strict=True)]


def _as_latex(comparison: Comparison) -> str:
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


@tabulate.register
def _tabulate(comparison: Comparison, style: str) -> str:
    styles = {"text": _as_text, "csv": _as_csv, "latex": _as_latex, "html": _as_html}
    if style not in styles:
        raise ValueError(f"`style` must be one of {', '.join(map(repr, styles))}, but is {style!r}.")
    return styles[style](comparison)


@write_csv.register
def _write_csv(comparison: Comparison, path: Any) -> None:
    with replacing(path, text=True) as stream:
        stream.write(_as_csv(comparison))


@write_latex.register
def _write_latex(comparison: Comparison, path: Any) -> None:
    with replacing(path, text=True) as stream:
        stream.write(_as_latex(comparison))
