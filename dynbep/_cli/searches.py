"""The commands that search for a scheme's failures."""

from pathlib import Path
from typing import Any

import click

from .._experiments.search.counterexample import find_counterexample
from .._experiments.search.family import LOWER_CLASSES
from .._experiments.search.stability_limit import find_stability_limit
from .inputs import open_scheme
from .options import Outcome, figure_format, output, penalty, step, wrote
from .session import FAILED, OK, command


def _settings(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> dict[str, str]:
    if not all("=" in each for each in values):
        raise click.BadParameter("write it as NAME=FORMULA, such as inertia=0.3.")
    return {name.strip(): formula for name, _, formula in (each.partition("=") for each in values)}


scheme = click.argument("source", metavar="SCHEME")
settings = click.option(
    "--set",
    "settings",
    multiple=True,
    callback=_settings,
    metavar="NAME=FORMULA",
    help="A further parameter of the scheme, such as inertia=0.3.",
)
lower = click.option(
    "--lower",
    type=click.Choice(LOWER_CLASSES),
    default="monotone",
    show_default=True,
    help="The class of the lower level.",
)


@click.command("find-counterexample")
@scheme
@step
@penalty
@settings
@click.option(
    "--mu", type=click.FloatRange(0, 1), default=0.0, help="The upper level's modulus.  [default: 0]"
)
@lower
@output("The folder for the figure and the trajectory.  [default: dynbep-counterexample]", folder=True)
@figure_format
@command
def counterexample_command(
    source: str,
    settings: dict[str, str],
    mu: float,
    lower: str,
    output: Path | None,
    figure_format: str,
    **schedules: Any,
) -> Outcome:
    """Search for a problem on which a scheme diverges or stalls. The exit code is 1 if one is found.

    SCHEME is a name from `dynbep list`, or a Python file that defines `scheme`.
    """
    given = {name: each for name, each in schedules.items() if each is not None}
    found = find_counterexample(open_scheme(source, settings | given), mu=mu, lower=lower)
    if found is None:
        return OK, {"kind": None}, "No counterexample was found. That does not prove convergence."
    folder = output or Path("dynbep-counterexample")
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / f"counterexample.{ending}" for ending in (figure_format, "npz")]
    found.plot(files[0])
    found.trajectory.save(files[1])
    data = {
        "kind": found.kind,
        "b": [found.b.real, found.b.imag],
        "a": [found.a.real, found.a.imag],
        "limit": found.limit,
        "refuted": found.refuted,
        "trajectory": found.trajectory,
        "files": files,
    }
    return FAILED, data, f"{found}\n{wrote(files)}"


@click.command("find-stability-limit")
@scheme
@settings
@lower
@click.option("--without-upper", is_flag=True, help="Take A = 0, for a scheme with explicit upper steps.")
@command
def limit_command(source: str, settings: dict[str, str], lower: str, without_upper: bool) -> Outcome:
    """Find the largest λβL at which a scheme does not grow.

    SCHEME is a name from `dynbep list`, or a Python file that defines `scheme`.
    """
    limit = find_stability_limit(open_scheme(source, settings), lower=lower, with_upper=not without_upper)
    words = {0.0: "It grows however short the step is.", float("inf"): "It does not grow at any step."}
    return OK, {"limit": limit}, words.get(limit, f"No growth was found up to λβL = {limit:.6g}.")


SEARCHES = [counterexample_command, limit_command]
