"""The commands for a paper's numerical section."""

from pathlib import Path
from typing import Any

import click

from .._base.arguments import as_count
from .._base.outcomes import Status
from .._experiments.measure import QUANTITIES
from .._experiments.rate import rate_above
from .._experiments.refine import STEPS, refine
from .._experiments.schedule_map import POWERS, map_schedules
from .._method.method import Flow, Method
from . import tasks
from .inputs import Job, open_job
from .options import (
    Outcome,
    figure_format,
    heading,
    method_names,
    numbers,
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
from .session import FAILED, INTERRUPTED, OK, command

_FOLDER = "The folder for the figure.  [default: dynbep-NAME]"


def _figure_path(job: Job, folder: Path | None, stem: str, kind: str) -> Path:
    folder = folder or Path(f"dynbep-{job.name}")
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{stem}.{kind}"


def _one_method(job: Job, name: str, **schedules: Any) -> Method:
    return next(iter(job.choose([name], "run", **schedules).values()))


@click.command("measure")
@source
@method_names
@step
@penalty
@until("1e8")
@steps
@show
@slopes
@output(_FOLDER, folder=True)
@figure_format
@command
def measure_command(
    source: str,
    names: tuple[str, ...],
    until: float | None,
    steps: float,
    show: list[str],
    slopes: list[float],
    output: Path | None,
    figure_format: str,
    **schedules: Any,
) -> Outcome:
    """Measure quantities along runs, with the rate at which each falls."""
    job = open_job(source)
    methods = job.choose(names, "run", **schedules)
    path = _figure_path(job, output, "quantities", figure_format)
    runs = tasks.run_all(job.problem, methods, until or job.until, as_count(steps, "--steps"))
    show = show or [each for each in QUANTITIES if not each.endswith(("_value", "_gap", "_bound"))]
    lines = [heading(job)]
    data = dict[str, Any]()
    for name, run in runs.trajectories.items():
        lines.append(f"  {name}: {run.status}")
        data[name] = {"status": run.status, "t": run.t}
        for quantity in show:
            measured = runs.yardstick.read(run, quantity)
            values = measured.resolved
            falls = rate_above(run.t, values, runs.yardstick.floor if quantity == "error" else 0.0)
            data[name][quantity] = {"values": values, "rate": float(falls), "rate_kind": falls.kind}
            lines.append(f"    {quantity:<16}{format(measured.last, '.2e'):>10}  rate {falls._brief}")
    runs.draw(path, show, slopes)
    statuses = [run.status for run in runs.trajectories.values()]
    code = (
        INTERRUPTED if Status.INTERRUPTED in statuses else OK if all(each.ok for each in statuses) else FAILED
    )
    return code, {"runs": data, "files": [path]}, "\n".join([*lines, wrote([path])])


@click.command("refine")
@source
@click.option("-m", "--method", "name", default="fbf_flow", show_default=True, metavar="NAME", help="A flow.")
@click.option(
    "--rule", type=click.Choice(["explicit", "implicit", "splitting"]), default="explicit", show_default=True
)
@numbers("--h", "h", help=f"The steps.  [default: {','.join(map(str, STEPS))}]")
@step
@penalty
@until("10")
@output(_FOLDER, folder=True)
@figure_format
@command
def refine_command(
    source: str,
    name: str,
    rule: str,
    h: list[float],
    until: float | None,
    output: Path | None,
    figure_format: str,
    **schedules: Any,
) -> Outcome:
    """Measure how a rule's schemes approach their flow as the step falls."""
    job = open_job(source)
    if not isinstance(flow := _one_method(job, name, **schedules), Flow):
        raise ValueError(f"{name} is a scheme, and `refine` needs a flow. `dynbep list` shows them.")
    path = _figure_path(job, output, "refinement", figure_format)
    found = refine(job.problem, flow, rule, h=h or STEPS, until=until or 10)
    found.plot(path)
    data = {
        "h": found.h,
        "error": found.error,
        "order": found.order,
        "message": found.message,
        "files": [path],
    }
    return OK if found.order == found.order else FAILED, data, f"{heading(job)}\n{found}\n{wrote([path])}"


@click.command("map-schedules")
@source
@click.option(
    "-m",
    "--method",
    "name",
    default="fbf",
    show_default=True,
    metavar="NAME",
    help="A method with a step and a penalty.",
)
@numbers("--step-powers", help="The a in λ ~ n^−a.  [default: 0 to 1.5]")
@numbers("--penalty-powers", help="The b in β ~ n^b.  [default: 0 to 1.5]")
@until("1e4")
@output(_FOLDER, folder=True)
@figure_format
@command
def map_command(
    source: str,
    name: str,
    step_powers: list[float],
    penalty_powers: list[float],
    until: float | None,
    output: Path | None,
    figure_format: str,
) -> Outcome:
    """Map the plane of a method's exponents: the theory, and what runs really do."""
    job = open_job(source)
    method = type(_one_method(job, name))
    path = _figure_path(job, output, "schedules", figure_format)
    powers = {"step_powers": step_powers or POWERS, "penalty_powers": penalty_powers or POWERS}
    found = map_schedules(job.problem, method, **powers, until=until or job.until or 1e4)  # type: ignore[arg-type]
    found.plot(path)
    return OK, {**vars(found), "files": [path]}, f"{heading(job)}\n{found}\n{wrote([path])}"


COMMANDS = [measure_command, refine_command, map_command]
