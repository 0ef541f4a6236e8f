"""The commands."""

import dataclasses
import functools
import importlib.resources
import inspect
from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import __version__, catalog
from .._base.arguments import as_count
from .._base.console import spell_out_streams
from .._base.outcomes import Status
from .._experiments.compare import Comparison, compare, compare_by
from .._experiments.measure import Yardstick
from .._files.disk import replacing
from .._method.method import Method
from .._problems.posed import pose
from .._running.trajectory import short
from .._solving.solve import TIME_LIMIT, solve
from . import session, tasks
from .answers import named_answer, write_answer
from .inputs import Job, is_flow, known_methods, open_job, stopping_function
from .options import (
    POSITIVE,
    Outcome,
    figure_format,
    heading,
    method_names,
    output,
    penalty,
    show,
    slopes,
    source,
    step,
    steps,
    until,
    wrote,
)
from .searches import SEARCHES
from .session import FAILED, OK, command
from .studies import COMMANDS

_CHECK_CODES = {
    "guaranteed": OK,
    "not_guaranteed": FAILED,
    "inconclusive": session.INCONCLUSIVE,
    "guaranteed_without_condition": session.WITHOUT_CONDITION,
}


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        spell_out_streams()  # before any help is printed
        return super().main(*arguments, **options)


@click.group(
    cls=_Commands,
    commands=[*COMMANDS, *SEARCHES],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="dynbep", message="%(prog)s %(version)s")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def main(as_json: bool) -> None:
    """Flows and schemes for bilevel equilibrium problems. Start with `dynbep demo`.

    FILE is a TOML problem file, an MPS or LP model, a Python file that defines `problem`, or a name from `dynbep list`.

    Exit codes: 0 done, 1 a run or a check failed, 2 bad input, 130 interrupted. `check` also uses 3 and 4.
    """


def _run(
    job: Job,
    methods: dict[str, Method],
    time: float | None,
    steps: int,
    folder: Path,
    kind: str,
    figure: Any = (),
    **options: Any,
) -> Outcome:
    folder.mkdir(parents=True, exist_ok=True)  # a folder that cannot be made is reported before the work
    runs = tasks.run_all(job.problem, methods, time, steps, **options)
    written = runs.write(folder, kind, *figure)
    yardstick = runs.yardstick
    answer = (
        f"Answer: {short(yardstick.answer)}"
        if yardstick.answer is not None
        else f"No reference answer. {yardstick.solution.message}"
    )
    lines = [heading(job), answer]
    rows = {}
    width = max(map(len, methods))
    for name, run in runs.trajectories.items():
        error = yardstick.read(run, "error").last
        measured = "" if np.isnan(error) else f"{'relative ' * yardstick.is_relative}error {error:.2e}  "
        lines.append(f"  {name:<{width}}  {run.status}  {measured}{run.message}")
        rows[name] = {"error": error, "trajectory": run}
    statuses = [run.status for run in runs.trajectories.values()]
    code = (
        session.INTERRUPTED
        if Status.INTERRUPTED in statuses
        else OK
        if all(each.ok for each in statuses)
        else FAILED
    )
    return (
        code,
        {"solution": yardstick.solution, "runs": rows, "files": written},
        "\n".join([*lines, wrote(written)]),
    )


@main.command("run")
@source
@method_names
@step
@penalty
@until("1e8")
@steps
@click.option("--since", type=click.FloatRange(min=0), default=0.0, metavar="T", help="A flow's first time.")
@click.option(
    "--stop",
    metavar="FORMULA",
    help='A flow ends at its first zero. It may name t, x1, x2, … and norm, as in "x1 - 2".',
)
@show
@slopes
@output("The folder for the figure and the trajectories.  [default: dynbep-NAME]", folder=True)
@figure_format
@command
def run_command(
    source: str,
    names: tuple[str, ...],
    until: float | None,
    steps: float,
    output: Path | None,
    figure_format: str,
    since: float,
    stop: str | None,
    show: list[str],
    slopes: list[float],
    **schedules: Any,
) -> Outcome:
    """Run the flow and the scheme, print their errors, and draw them."""
    job = open_job(source)
    methods = job.choose(names, "run", **schedules)
    folder = output or Path(f"dynbep-{job.name}")
    options = {"since": since, "stop": stop and stopping_function(stop, pose(job.problem).dim)}
    return _run(
        job,
        methods,
        until or job.until,
        as_count(steps, "--steps"),
        folder,
        figure_format,
        (show, slopes),
        **options,
    )


@main.command("solve")
@functools.partial(source, hidden=False)
@click.option("--tol", type=POSITIVE, default=1e-8, show_default=True, help="The relative error to confirm.")
@click.option(
    "--time-limit",
    type=POSITIVE,
    default=TIME_LIMIT,
    show_default=True,
    metavar="SECONDS",
    help="When to give up.",
)
@output("A CSV file for the answer, one coordinate a line.", folder=False)
@command
def solve_command(source: str, tol: float, time_limit: float, output: Path | None) -> Outcome:
    """Find the selected equilibrium to high accuracy.

    For an MPS or LP model, that is its optimum of least norm, or the best for the row that --then names. The options
    from --then to --infinity are for models, and every command that takes a FILE has them.
    """
    job = open_job(source)
    solution = solve(job.problem, tol=tol, throw=False, time_limit=time_limit)
    data, text = (solution, str(solution)) if job.model is None else named_answer(job.model, solution)
    lines = [heading(job), text]
    if output is not None and solution.status.ok:
        write_answer(output, job.model, solution)
        lines.append(wrote([output]))
    return OK if solution.status.ok else FAILED, data, "\n".join(lines)


def _write_comparison(comparison: Comparison, folder: Path, kind: str, **options: Any) -> list[Path]:
    paths = [folder / f"comparison.{ending}" for ending in (kind, "csv", "tex")]
    comparison.to_csv(paths[1])
    comparison.to_latex(paths[2])
    comparison.plot(paths[0], **options)
    return paths


@main.command("compare")
@source
@click.argument("more_names", metavar="[METHOD]...", nargs=-1)
@method_names
@until("1e4")
@output("The folder for the figure, and the table as CSV and LaTeX.  [default: dynbep-NAME]", folder=True)
@figure_format
@show
@slopes
@command
def compare_command(
    source: str,
    names: tuple[str, ...],
    more_names: tuple[str, ...],
    until: float | None,
    output: Path | None,
    figure_format: str,
    show: list[str],
    slopes: list[float],
) -> Outcome:
    """Compare flows and schemes side by side. The papers' acronyms, such as IPA, name methods too."""
    job = open_job(source)
    methods = job.choose(names + more_names, "compare")
    folder = output or Path(f"dynbep-{job.name}")
    folder.mkdir(parents=True, exist_ok=True)
    comparison = compare(job.problem, methods, until=until or job.until or 1e4)
    text = "\n".join(
        [
            heading(job),
            str(comparison),
            wrote(_write_comparison(comparison, folder, figure_format, show=show or None, slopes=slopes)),
        ]
    )
    return OK if any(each.status.ok for each in comparison.results.values()) else FAILED, comparison, text


@main.command("check")
@source
@method_names
@step
@penalty
@command
def check_command(source: str, names: tuple[str, ...], **schedules: Any) -> Outcome:
    """Check the geometric condition, the theorems' hypotheses and the energy inequality.

    \b
    Exit codes:
      0  convergence is guaranteed, and the geometric condition holds where it applies
      1  convergence is not guaranteed
      3  a check was inconclusive
      4  convergence is guaranteed, although the geometric condition fails
    """
    job = open_job(source)
    checks = tasks.check_methods(job.problem, job.choose(names, "check", **schedules))
    outcome = tasks.check_outcome(checks)
    blocks = [heading(job)]
    for each in checks:
        blocks += [
            f"== {each.name} ==",
            *(str(part) for part in (each.geometric, each.hypotheses, each.energy) if part),
        ]
    blocks.append(f"Outcome: {outcome.replace('_', ' ')}")
    return _CHECK_CODES[outcome], {"outcome": outcome, "checks": checks}, "\n\n".join(blocks)


def _report(
    job: Job, names: tuple[str, ...], time: float, path: Path
) -> tuple[Any, Comparison, list[tasks.Checks]]:
    from .report import write_report

    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    methods = job.choose(names, "compare")
    yardstick = Yardstick(pose(job.problem))
    comparison = compare_by(yardstick, methods, time)
    solution = yardstick.solution
    runs = {
        name: each.trajectory for name, each in comparison.results.items() if each.status is not Status.ERROR
    }
    checks = tasks.check_methods(job.problem, {name: methods[name] for name in runs}, runs)
    write_report(path, job.name, solution, comparison, checks)
    return solution, comparison, checks


@main.command("report")
@source
@method_names
@until("1e4")
@output("The page to write.  [default: NAME-report.html]", folder=False)
@command
def report_command(source: str, names: tuple[str, ...], until: float | None, output: Path | None) -> Outcome:
    """Write one self-contained HTML page with the answer, the runs and the checks."""
    job = open_job(source)
    path = output or Path(f"{job.name}-report.html")
    solution, comparison, checks = _report(job, names, until or job.until or 1e4, path)
    data = {"files": [path], "solution": solution, "comparison": comparison, "checks": checks}
    return OK if solution.status.ok else FAILED, data, f"{heading(job)}\n{solution}\n{wrote([path])}"


@main.command("demo")
@output("The folder for the figures and the report.  [default: dynbep-demo]", folder=True)
@figure_format
@command
def demo_command(output: Path | None, figure_format: str) -> Outcome:
    """Run, compare and check a small problem, and write a report on it."""
    job = open_job("segment")
    folder = output or Path("dynbep-demo")
    click.echo("Compiling and running. The first time takes about half a minute.", err=True)
    # A step well below the default shows the two time scales apart: first to the equilibria, then along them.
    slow = job.choose((), "run", step="0.15/n^0.75", penalty="3.5*n^0.75")
    code, data, text = _run(job, slow, 1e8, 100_000, folder, figure_format)
    if code != OK:
        return code, data, text
    page = folder / "report.html"
    # These are other runs than the slow ones, so they need other names.
    usual = {
        f"{name}, default step" if name in slow else name: each
        for name, each in job.choose((), "compare").items()
    }
    _, comparison, checks = _report(dataclasses.replace(job, methods=usual), (), 1e4, page)
    written = _write_comparison(comparison, folder, figure_format)
    verdicts = [f"  {each.name}: {each.hypotheses.summary}" for each in checks]
    blocks = [
        text,
        f"Flows and schemes side by side, to t = 1e4\n{comparison}\n{wrote(written)}",
        f"{checks[0].geometric}\n{checks[0].energy}",
        "\n".join(["Theorems", *verdicts]),
        f"Open the report: {page}",
    ]
    data |= {"comparison": comparison, "checks": checks, "files": [*data["files"], *written, page]}
    return OK, data, "\n\n".join(blocks)


@main.command("new")
@click.argument(
    "path", metavar="[FILE]", type=click.Path(path_type=Path, dir_okay=False), default="problem.toml"
)
@command
def new_command(path: Path) -> Outcome:
    """Write a commented starter file, problem.toml unless named."""
    if path.exists():
        raise ValueError(f"{path} exists already, and is left as it is. Name another file.")
    with replacing(path, text=True) as stream:
        stream.write(
            importlib.resources.files(__package__).joinpath("starter.toml").read_text(encoding="utf-8")
        )
    return OK, {"files": [path]}, f"{wrote([path])}. Edit it, then run: dynbep report {path}"


@main.command("list")
@command
def list_command() -> Outcome:
    """Show the methods and the catalogue of problems."""
    names: dict[type[Method], list[str]] = {}
    for name, cls in known_methods().items():
        names.setdefault(cls, []).append(name)
    methods: list[dict[str, Any]] = [
        {
            "name": first,
            "aliases": aliases,
            "class": cls.__name__,
            "kind": "flow" if is_flow(cls) else "scheme",
            "solves": cls.solves,
        }
        for cls, (first, *aliases) in names.items()
    ]
    problems = {
        name: (inspect.getdoc(getattr(catalog, name)) or "").partition("\n")[0] for name in catalog.__all__
    }
    lines = ["Methods (name, other names, class, kind of problem)"]
    for each in methods:
        described = f"{each['class']} {each['kind']}"
        lines.append(f"  {each['name']:<35}{', '.join(each['aliases']):<18}{described:<41}{each['solves']}")
    lines += ["", "Catalogue", *(f"  {name:<24}{text}" for name, text in problems.items())]
    return OK, {"methods": methods, "catalog": problems}, "\n".join(lines)
