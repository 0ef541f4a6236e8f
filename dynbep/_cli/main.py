"""The commands."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import catalog
from .._base.outcomes import Status
from .._experiments.compare import Comparison, compare
from .._files.disk import replacing
from .._method.flow import Flow
from .._method.method import Method
from .._running.trajectory import short
from .._solving.solve import TIME_LIMIT, solve
from . import options, searches, studies, tasks  # noqa: F401
from .answers import named_answer, write_answer
from .inputs import Job, known_methods, stopping_function
from .options import POSITIVE
from .session import FAILED, OK, Reply, main
from .tasks import wrote


def _run(job: Job, methods: dict[str, Method], **options: object) -> tuple[int, dict[str, Any], str]:
    figure = job.figure("trajectories")
    runs = tasks.run_all(job, methods, **options)
    files = [figure, *tasks.save_runs(runs, figure.parent)]
    tasks.draw_runs(job, runs, figure)
    yardstick = job.yardstick
    no_answer = f"No reference answer. {yardstick.solution.message}"
    lines = [job.heading, no_answer if yardstick.answer is None else f"Answer: {short(yardstick.answer)}"]
    rows = {}
    width = max(map(len, runs))
    for name, run in runs.items():
        error = yardstick.read(run, "error").last
        measured = "" if np.isnan(error) else f"{'relative ' * yardstick.is_relative}error {error:.2e}  "
        lines.append(f"  {name:<{width}}  {run.status}  {measured}{run.message}")
        rows[name] = {"error": error, "trajectory": run}
    data = {"solution": yardstick.solution, "runs": rows, "files": files}
    return tasks.exit_code(runs), data, "\n".join([*lines, wrote(*files)])


@main.command("run")
@options.job
@options.method_names
@options.schedules
@options.until("1e8")
@options.steps
@click.option("--since", type=click.FloatRange(min=0), default=0.0, metavar="T", help="A flow's first time.")
@click.option(
    "--stop",
    metavar="FORMULA",
    help='A flow ends at its first zero. It may name t, x1, x2, … and norm, as in "x1 - 2".',
)
@options.show
@options.slopes
@options.folder("the figure and the trajectories")
def run_command(job: Job, since: float, stop: str | None) -> Reply:
    """Run the flow and the scheme, print their errors, and draw them."""
    methods = job.choose("run")
    stopping = stop and stopping_function(stop, job.yardstick.posed.dim)
    return Reply(*_run(job, methods, since=since, stop=stopping))


@main.command("solve")
@functools.partial(options.job, hidden=False)
@click.option("--tol", type=POSITIVE, default=1e-8, show_default=True, help="The relative error to confirm.")
@click.option(
    "--time-limit",
    type=POSITIVE,
    default=TIME_LIMIT,
    show_default=True,
    metavar="SECONDS",
    help="When to give up.",
)
@options.output("A CSV file for the answer, one coordinate a line.")
def solve_command(job: Job, tol: float, time_limit: float, output: Path | None) -> Reply:
    """Find the selected equilibrium to high accuracy.

    For an MPS or LP model, that is its optimum of least norm, or the best for the row that --then names. The options
    from --then to --infinity are for models, and every command that takes a FILE has them.
    """
    solution = solve(job.problem, tol=tol, throw=False, time_limit=time_limit)
    data, text = (solution, str(solution)) if job.model is None else named_answer(job.model, solution)
    lines = [job.heading, text]
    if output is not None and solution.status.ok:
        write_answer(output, job.model, solution)
        lines.append(wrote(output))
    return Reply(OK if solution.status.ok else FAILED, data, "\n".join(lines))


def _write_comparison(job: Job, comparison: Comparison, figure: Path) -> list[Path]:
    comparison.to_csv(table := figure.with_suffix(".csv"))
    comparison.to_latex(latex := figure.with_suffix(".tex"))
    comparison.plot(figure, show=job.show or None, slopes=job.slopes)
    return [figure, table, latex]


@main.command("compare")
@options.job
@click.argument("more_names", metavar="[METHOD]...", nargs=-1)
@options.method_names
@options.until("1e4")
@options.folder("the figure, and the table as CSV and LaTeX")
@options.show
@options.slopes
def compare_command(job: Job, more_names: tuple[str, ...]) -> Reply:
    """Compare flows and schemes side by side. The papers' acronyms, such as IPA, name methods too."""
    methods = job.choose("compare", *more_names)
    figure = job.figure("comparison")
    comparison = compare(job.problem, methods, until=job.until or 1e4)
    text = f"{job.heading}\n{comparison}\n{wrote(*_write_comparison(job, comparison, figure))}"
    return Reply(OK if any(each.status.ok for each in comparison.values()) else FAILED, comparison, text)


@main.command("check")
@options.job
@options.method_names
@options.schedules
def check_command(job: Job) -> Reply:
    """Check the geometric condition, the theorems' hypotheses and the energy inequality.

    \b
    Exit codes:
      0  convergence is guaranteed, and the geometric condition holds where it applies
      1  convergence is not guaranteed
      3  a check was inconclusive
      4  convergence is guaranteed, although the geometric condition fails
    """
    checks = tasks.check_methods(job.problem, job.choose("check"))
    code, outcome = tasks.check_outcome(checks)
    blocks = [job.heading]
    for each in checks:
        reports = each.geometric, each.hypotheses, each.energy
        blocks += [f"== {each.name} ==", *(str(report) for report in reports if report)]
    blocks.append(f"Outcome: {outcome.replace('_', ' ')}")
    return Reply(code, {"outcome": outcome, "checks": checks}, "\n\n".join(blocks))


def _report(job: Job, methods: dict[str, Method], path: Path) -> tuple[Comparison, list[tasks.Checks]]:
    from .report import write_report

    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    comparison = compare(job.problem, methods, until=job.until or 1e4)
    runs = {name: run for name, run in comparison._runs.items() if run.status is not Status.ERROR}
    checks = tasks.check_methods(job.problem, {name: methods[name] for name in runs}, runs)
    write_report(path, job.name, comparison, checks)
    return comparison, checks


@main.command("report")
@options.job
@options.method_names
@options.until("1e4")
@options.output("The page to write.  [default: NAME-report.html]")
def report_command(job: Job, output: Path | None) -> Reply:
    """Write one self-contained HTML page with the answer, the runs and the checks."""
    path = output or Path(f"{job.name}-report.html")
    comparison, checks = _report(job, job.choose("compare"), path)
    solution = comparison._yardstick.solution
    data = {"files": [path], "solution": solution, "comparison": comparison, "checks": checks}
    return Reply(OK if solution.status.ok else FAILED, data, f"{job.heading}\n{solution}\n{wrote(path)}")


@main.command("demo")
@options.folder("the figures and the report", "demo")
def demo_command(folder: Path | None, figure_format: str) -> Reply:
    """Run, compare and check a small problem, and write a report on it."""
    job = Job("segment", catalog.segment(), folder=folder or Path("dynbep-demo"), figure_format=figure_format)
    click.echo("Compiling and running. The first time takes about half a minute.", err=True)
    # A step well below the default shows the two time scales apart: first to the equilibria, then along them.
    slow = dataclasses.replace(job, step="0.15/n^0.75", penalty="3.5*n^0.75").choose("run")
    code, data, text = _run(job, slow)
    if code != OK:
        return Reply(code, data, text)
    page = data["files"][0].with_name("report.html")
    # These are other runs than the slow ones, so they need other names.
    usual = {name + ", default step" * (name in slow): each for name, each in job.choose("compare").items()}
    comparison, checks = _report(job, usual, page)
    written = _write_comparison(job, comparison, job.figure("comparison"))
    blocks = [
        text,
        f"Flows and schemes side by side, to t = 1e4\n{comparison}\n{wrote(*written)}",
        f"{checks[0].geometric}\n{checks[0].energy}",
        "\n".join(["Theorems", *(f"  {each.name}: {each.hypotheses.summary}" for each in checks)]),
        f"Open the report: {page}",
    ]
    data |= {"comparison": comparison, "checks": checks, "files": [*data["files"], *written, page]}
    return Reply(OK, data, "\n\n".join(blocks))


@main.command("new")
@click.argument(
    "path", metavar="[FILE]", type=click.Path(path_type=Path, dir_okay=False), default="problem.toml"
)
def new_command(path: Path) -> Reply:
    """Write a commented starter file, problem.toml unless named."""
    if path.exists():
        raise ValueError(f"{path} exists already, and is left as it is. Name another file.")
    with replacing(path, text=True) as stream:
        stream.write(Path(__file__).with_name("starter.toml").read_text(encoding="utf-8"))
    return Reply(OK, {"files": [path]}, f"{wrote(path)}. Edit it, then run: dynbep report {path}")


@main.command("list")
def list_command() -> Reply:
    """Show the methods and the catalogue of problems."""
    names: dict[type[Method], list[str]] = {}
    for name, cls in known_methods().items():
        names.setdefault(cls, []).append(name)
    methods = []
    lines = ["Methods (name, other names, class, kind of problem)"]
    for cls, (name, *aliases) in names.items():
        kind = "flow" if issubclass(cls, Flow) else "scheme"
        methods.append(
            {"name": name, "aliases": aliases, "class": cls.__name__, "kind": kind, "solves": cls.solves}
        )
        lines.append(f"  {name:<35}{', '.join(aliases):<18}{f'{cls.__name__} {kind}':<41}{cls.solves}")
    problems = {name: (getattr(catalog, name).__doc__ or "").partition("\n")[0] for name in catalog.__all__}
    lines += ["", "Catalogue", *(f"  {name:<24}{text}" for name, text in problems.items())]
    return Reply(OK, {"methods": methods, "catalog": problems}, "\n".join(lines))
