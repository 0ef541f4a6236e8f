"""A comparison's table as text, CSV and LaTeX. Users' names and titles stay text in each."""

import csv
import io
import math
import textwrap
from typing import Any, NamedTuple

from .._experiments.compare import Comparison, tabulate, write_latex
from .._outcomes import Status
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


class Column(NamedTuple):
    heading: str
    style: str  # a format specification; empty for text
    values: list[Any]

    @property
    def shown(self) -> list[str]:
        return ["-" if _is_missing(value) else format(value, self.style) for value in self.values]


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
        column("residual", ".1e", lambda each: float(each.residuals[-1])),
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
        return "" if _is_missing(value) else value

    text = io.StringIO()
    columns = [[column.heading, *map(cell, column.values)] for column in columns_of(comparison)]
    csv.writer(text, lineterminator="\n").writerows(zip(*columns, strict=True))
    return text.getvalue()


def _escape(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in text).replace("--", "-{}-")


def _as_latex(comparison: Comparison) -> str:
    """Methods run across, since a page holds few columns and many rows."""
    names, *measures = columns_of(comparison)

    def row(column: Column) -> str:
        return " & ".join(map(_escape, [column.heading, *column.shown])) + r" \\"

    caption = [rf"\caption{{{_escape(comparison.problem.title)}}}"] if comparison.problem.title else []
    return "\n".join(
        [
            r"\begin{table}",
            r"\centering",
            *caption,
            rf"\begin{{tabular}}{{l{'r' * len(names.values)}}}",
            r"\hline",
            row(names),
            r"\hline",
            *map(row, measures),
            r"\hline",
            r"\end{tabular}",
            r"\end{table}",
            "",
        ]
    )


@tabulate.register
def _tabulate(comparison: Comparison, style: str) -> str:
    styles = {"text": _as_text, "csv": _as_csv, "latex": _as_latex}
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
