"""Options that several commands share."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import click

from .._experiments.measure import QUANTITIES
from .._files.models.choices import ALLOWED, Choices
from .inputs import Job, given, open_job, parted
from .session import Reply

_Action: TypeAlias = Callable[..., Reply]
_Option: TypeAlias = Callable[[_Action], _Action]

_MODEL_OPTIONS = {
    "then": "A row of the model that chooses among its optima, in place of the norm.",
    "then_sense": "Whether that row is minimised or maximised.  [default: min]",
    "objective": "The row to optimise.  [default: the file's objective]",
    "sense": "Minimise or maximise the objective as written. negated: it is a maximum's, negated.",
    "negative_upper": "The lower bound of a variable that has only a negative upper one.",
    "triangles": "one: each quadratic entry stands for its mirror image too. both: it does not.",
    "vectors": "Which are read where RHS, RANGES or BOUNDS holds several.",
    "constant": "The sign with which the objective's right side is its constant.  [default: negated]",
    "unlisted": "What becomes of a variable that only a bound names.",
    "infinity": "The size from which a bound or a right side is no limit.",
}
POSITIVE = click.FloatRange(min=0, min_open=True)
method_names = click.option(
    "-m",
    "--method",
    "--methods",
    "names",
    multiple=True,
    metavar="NAME",
    help="A method from `dynbep list` or from the file. Repeat it, or use commas.",
)
_step = click.option("--step", metavar="FORMULA", help='The step λ, such as "0.5/n^0.75".')
_penalty = click.option("--penalty", metavar="FORMULA", help='The penalty β, such as "n^0.75".')
_figure_format = click.option(
    "--format",
    "figure_format",
    type=click.Choice(["png", "pdf", "svg"]),
    default="png",
    show_default=True,
    help="The figures' format.",
)


def job(action: _Action, hidden: bool = True) -> _Action:
    """The argument FILE and the options for a model. The command gets a `Job`, filled in by its options."""

    @functools.wraps(action)
    def opened(source: str, **values: Any) -> Reply:
        choices = Choices(**{name: values.pop(name) for name in _MODEL_OPTIONS})
        own = {field.name: values.pop(field.name, None) for field in dataclasses.fields(Job)}
        return action(dataclasses.replace(open_job(source, choices), **given(**own)), **values)

    for name, text in reversed(_MODEL_OPTIONS.items()):
        kind = click.Choice(ALLOWED[name]) if name in ALLOWED else float if name == "infinity" else str
        metavar = None if name in ALLOWED else "SIZE" if kind is float else "ROW"
        flag = "--" + name.replace("_", "-")
        click.option(flag, type=kind, metavar=metavar, hidden=hidden, help=text)(opened)
    return click.argument("source", metavar="FILE")(opened)


def one_method(default: str, text: str) -> _Option:
    return click.option("-m", "--method", default=default, show_default=True, metavar="NAME", help=text)


def schedules(action: _Action) -> _Action:
    return _step(_penalty(action))


def until(default: str) -> _Option:
    text = f"The time to reach.  [default: the file's, or {default}]"
    return click.option("--until", type=POSITIVE, metavar="T", help=text)


def output(text: str) -> _Option:
    return click.option("-o", "--output", type=click.Path(path_type=Path, dir_okay=False), help=text)


def folder(contents: str = "the figure", default: str = "NAME") -> _Option:
    """With the format of the figures in it."""
    text = f"The folder for {contents}.  [default: dynbep-{default}]"
    option = click.option(
        "-o", "--output", "folder", type=click.Path(path_type=Path, file_okay=False), help=text
    )
    return lambda action: option(_figure_format(action))


def listed(flag: str, text: str, kind: click.ParamType = click.FLOAT, metavar: str = "A,B,…") -> _Option:
    """An option that may be repeated, or have commas."""

    def split(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> list[object]:
        return [kind.convert(each, option, context) for each in parted(values)]

    return click.option(flag, multiple=True, callback=split, metavar=metavar, help=text)


show = listed("--show", f"Any of {', '.join(QUANTITIES)}.", click.Choice(QUANTITIES), "NAME")
slopes = listed("--slopes", "Each r draws a reference line t^−r.")
steps = click.option(
    "--steps", type=POSITIVE, default=100_000, metavar="N", help="A scheme's iterations.  [default: 1e5]"
)
