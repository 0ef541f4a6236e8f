"""The commands that search for a scheme's failures."""

from pathlib import Path

import click

from .._experiments.search.counterexample import find_counterexample
from .._experiments.search.family import LOWER_CLASSES
from .._experiments.search.stability_limit import find_stability_limit
from . import options
from .inputs import given, open_scheme
from .session import FAILED, OK, Reply, main
from .tasks import wrote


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


@main.command("find-counterexample")
@scheme
@options.schedules
@settings
@click.option(
    "--mu", type=click.FloatRange(0, 1), default=0.0, help="The upper level's modulus.  [default: 0]"
)
@lower
@options.folder("the figure and the trajectory", "counterexample")
def counterexample_command(
    source: str,
    settings: dict[str, str],
    mu: float,
    lower: str,
    folder: Path | None,
    figure_format: str,
    **schedules: str,
) -> Reply:
    """Search for a problem on which a scheme diverges or stalls. The exit code is 1 if one is found.

    SCHEME is a name from `dynbep list`, or a Python file that defines `scheme`.
    """
    found = find_counterexample(open_scheme(source, settings | given(**schedules)), mu=mu, lower=lower)
    if found is None:
        return Reply(OK, {"kind": None}, "No counterexample was found. That does not prove convergence.")
    folder = folder or Path("dynbep-counterexample")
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
    return Reply(FAILED, data, f"{found}\n{wrote(*files)}")


@main.command("find-stability-limit")
@scheme
@settings
@lower
@click.option("--without-upper", is_flag=True, help="Take A = 0, for a scheme with explicit upper steps.")
def limit_command(source: str, settings: dict[str, str], lower: str, without_upper: bool) -> Reply:
    """Find the largest λβL at which a scheme does not grow.

    SCHEME is a name from `dynbep list`, or a Python file that defines `scheme`.
    """
    limit = find_stability_limit(open_scheme(source, settings), lower=lower, with_upper=not without_upper)
    words = {0.0: "It grows however short the step is.", float("inf"): "It does not grow at any step."}
    return Reply(OK, {"limit": limit}, words.get(limit, f"No growth was found up to λβL = {limit:.6g}."))
