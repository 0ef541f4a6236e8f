"""The commands for a paper's numerical section."""

import math

import click

from .._experiments.rate import rate_above
from .._experiments.refine import STEPS, refine
from .._experiments.schedule_map import POWERS, map_schedules
from .._method.flow import Flow
from . import options, tasks
from .inputs import Job
from .session import FAILED, OK, Reply, main
from .tasks import wrote


@main.command("measure")
@options.job
@options.method_names
@options.schedules
@options.until("1e8")
@options.steps
@options.show
@options.slopes
@options.folder()
def measure_command(job: Job) -> Reply:
    """Measure quantities along runs, with the rate at which each falls."""
    methods = job.choose("run")
    path = job.figure("quantities")
    job.show = job.show or ["error", "lower_residual", "speed"]
    yardstick = job.yardstick
    runs = tasks.run_all(job, methods)
    lines = [job.heading]
    data = {name: {"status": run.status, "t": run.t} for name, run in runs.items()}
    for name, run in runs.items():
        lines.append(f"  {name}: {run.status}")
        for quantity in job.show:
            measured = yardstick.read(run, quantity)
            falls = rate_above(run.t, measured.resolved, yardstick.floor if quantity == "error" else 0.0)
            data[name][quantity] = {
                "values": measured.resolved,
                "rate": float(falls),
                "rate_kind": falls.kind,
            }
            lines.append(f"    {quantity:<16}{format(measured.last, '.2e'):>10}  rate {falls._brief}")
    tasks.draw_runs(job, runs, path)
    return Reply(tasks.exit_code(runs), {"runs": data, "files": [path]}, "\n".join([*lines, wrote(path)]))


@main.command("refine")
@options.job
@options.one_method("fbf_flow", "A flow.")
@click.option(
    "--rule",
    type=click.Choice(["explicit", "implicit", "forward-backward", "symplectic", "splitting"]),
    default="explicit",
    show_default=True,
)
@options.listed("--h", f"The steps.  [default: {','.join(map(str, STEPS))}]")
@options.schedules
@click.option(
    "--until",
    "last",
    type=options.POSITIVE,
    default=10,
    metavar="T",
    help="The time to reach.  [default: 10]",
)
@click.option(
    "--since", type=click.FloatRange(min=0), default=0, metavar="T", help="The first time.  [default: 0]"
)
@options.folder()
def refine_command(job: Job, method: str, rule: str, h: list[float], last: float, since: float) -> Reply:
    """Measure how a rule's schemes approach their flow as the step falls."""
    flow, *_ = job.choose("run", method).values()
    if not isinstance(flow, Flow):
        raise ValueError(f"{method} is a scheme, and `refine` needs a flow. `dynbep list` shows them.")
    path = job.figure("refinement")
    found = refine(job.problem, flow, rule, h=h or STEPS, until=last, since=since)
    found.plot(path)
    data = {key: getattr(found, key) for key in ("h", "error", "order", "message")} | {"files": [path]}
    return Reply(FAILED if math.isnan(found.order) else OK, data, f"{job.heading}\n{found}\n{wrote(path)}")


@main.command("map-schedules")
@options.job
@options.one_method("fbf", "A method with a step and a penalty.")
@options.listed("--step-powers", "The a in λ ~ n^−a.  [default: 0 to 1.5]")
@options.listed("--penalty-powers", "The b in β ~ n^b.  [default: 0 to 1.5]")
@options.until("1e4")
@options.folder()
def map_command(job: Job, method: str, step_powers: list[float], penalty_powers: list[float]) -> Reply:
    """Map the plane of a method's exponents: the theory, and what runs really do."""
    chosen, *_ = job.choose("run", method).values()
    path = job.figure("schedules")
    a, b = step_powers or POWERS, penalty_powers or POWERS
    found = map_schedules(job.problem, type(chosen), step_powers=a, penalty_powers=b, until=job.until or 1e4)
    found.plot(path)
    return Reply(OK, {**vars(found), "files": [path]}, f"{job.heading}\n{found}\n{wrote(path)}")
