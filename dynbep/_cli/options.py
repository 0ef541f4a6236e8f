"""Options and phrases that several commands share."""

from pathlib import Path
from typing import Any

import click

from .._experiments.measure import QUANTITIES
from .inputs import Job
from .model_options import model_options

Outcome = tuple[int, Any, str]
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
step = click.option("--step", metavar="FORMULA", help='The step λ, such as "0.5/n^0.75".')
penalty = click.option("--penalty", metavar="FORMULA", help='The penalty β, such as "n^0.75".')
figure_format = click.option(
    "--format",
    "figure_format",
    type=click.Choice(["png", "pdf", "svg"]),
    default="png",
    show_default=True,
    help="The figures' format.",
)


def source(function: Any, hidden: bool = True) -> Any:
    """The argument FILE, with the options for a model. Only the help of `solve` lists those."""
    return click.argument("source", metavar="FILE")(model_options(function, hidden))


def until(default: str) -> Any:
    return click.option(
        "--until",
        type=POSITIVE,
        metavar="T",
        help=f"The time to reach.  [default: the file's, or {default}]",
    )


def output(what: str, folder: bool) -> Any:
    return click.option(
        "-o", "--output", type=click.Path(path_type=Path, file_okay=not folder, dir_okay=folder), help=what
    )


def _listed(kind: Any) -> Any:
    """A callback for an option that may be repeated, or have commas."""

    def split(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> list[Any]:
        return [
            kind.convert(each.strip(), option, context)
            for value in values
            for each in value.split(",")
            if each.strip()
        ]

    return split


def numbers(*names: str, **options: Any) -> Any:
    return click.option(*names, multiple=True, callback=_listed(click.FLOAT), metavar="A,B,…", **options)


show = click.option(
    "--show",
    multiple=True,
    callback=_listed(click.Choice(QUANTITIES)),
    metavar="NAME",
    help=f"Any of {', '.join(QUANTITIES)}.",
)
slopes = numbers("--slopes", help="Each r draws a reference line t^−r.")
steps = click.option(
    "--steps", type=POSITIVE, default=100_000, metavar="N", help="A scheme's iterations.  [default: 1e5]"
)


def heading(job: Job) -> str:
    return job.problem.title or job.name


def wrote(paths: list[Path]) -> str:
    return "Wrote " + ", ".join(map(str, paths))
