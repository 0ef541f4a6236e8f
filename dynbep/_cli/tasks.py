"""What the commands compute, apart from how they print it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._base.arguments import as_count
from .._base.outcomes import Interrupted, Status
from .._checks.energy import EnergyReport, check_energy
from .._checks.facts import Facts
from .._checks.gap.report import GeometricReport
from .._checks.geometric import judge_pairs
from .._checks.hypotheses import HypothesesReport, report_on
from .._method.flow import Flow
from .._method.hooks import origin_of
from .._method.method import Method
from .._method.scheme import Scheme
from .._method.theorem import Verdict
from .._method.two_parts import takes_apart
from .._plots.canvas import compose
from .._plots.plane import portrait_panel
from .._plots.runs import frame_panels, is_image, shown_panels
from .._problems.posed import pose
from .._problems.problems import Problem
from .._running.bind import part_to_solve
from .._running.iterate import iterate
from .._running.schedules import with_constants
from .._running.simulate import UNTIL, simulate
from .._running.trajectory import Trajectory
from ..flows import FBF
from .inputs import Job, known_methods
from .session import FAILED, INTERRUPTED, OK

# The exit codes that only `check` has.
_INCONCLUSIVE = 3
_WITHOUT_CONDITION = 4


def draw_runs(job: Job, runs: dict[str, Trajectory], path: Path) -> None:
    problem, yardstick, show = job.problem, job.yardstick, job.show
    first = next(iter(runs.values()))
    panels = shown_panels(runs, yardstick, show or None, job.slopes)
    is_strip = not show and is_image(first.final.shape)
    if is_strip:
        panels = frame_panels(first, yardstick.answer)
    elif not show:
        portrait = [portrait_panel(runs, problem, yardstick.answer)] if first.final.shape == (2,) else []
        panels = [*portrait, *shown_panels(runs, yardstick, "components"), *panels]
    compose(panels, problem.title, path, strip=is_strip)


def save_runs(runs: dict[str, Trajectory], folder: Path) -> list[Path]:
    written: list[Path] = []
    for position, (name, run) in enumerate(runs.items(), 1):
        stem = re.sub(r"\W+", "-", name.lower()).strip("-")[:60] or "method"
        stem = f"{stem}-{position}" if folder / f"{stem}.npz" in written else stem
        written += [folder / f"{stem}.npz", folder / f"{stem}.csv"]
        run.save(written[-2])
        run.to_csv(written[-1])
    return written


def run_all(job: Job, methods: dict[str, Method], **options: Any) -> dict[str, Trajectory]:
    """After Ctrl-C, the runs so far. The `options` go to `simulate`."""
    count = as_count(job.steps, "--steps")
    runs = {}
    for name, method in methods.items():
        try:
            if isinstance(method, Flow):
                runs[name] = simulate(job.problem, method, until=job.until or UNTIL, throw=False, **options)
            elif isinstance(method, Scheme):
                runs[name] = iterate(job.problem, method, steps=count, throw=False)
        except Interrupted as interrupt:
            runs[name] = interrupt.trajectory
            break
    return runs


def exit_code(runs: dict[str, Trajectory]) -> int:
    if any(run.status is Status.INTERRUPTED for run in runs.values()):
        return INTERRUPTED
    return OK if all(run.ok for run in runs.values()) else FAILED


def wrote(*paths: Path) -> str:
    return "Wrote " + ", ".join(map(str, paths))


@dataclass
class Checks:
    name: str
    hypotheses: HypothesesReport
    geometric: GeometricReport | None
    energy: EnergyReport | None


def check_methods(
    problem: Problem, methods: dict[str, Method], runs: dict[str, Trajectory] | None = None
) -> list[Checks]:
    """Every check that applies to each method. `runs` has their trajectories, if there are any already."""
    whole = pose(problem)
    brief = Job("", problem, until=1e4, steps=10_000)
    known = dict[tuple[bool, bool], Facts]()
    checks = []
    for name, method in methods.items():
        posed, notes = part_to_solve(whole, method)
        discrete = isinstance(method, Scheme)
        facts = known.setdefault((posed.statement.upper is None, discrete), Facts(posed, discrete))
        filled = with_constants(method, posed)
        hypotheses = report_on(facts, filled, notes)
        geometric = None
        energy = None
        flow = origin.flow if isinstance(filled, Scheme) and (origin := origin_of(filled)) else filled
        penalized = filled if hasattr(filled, "penalty") else flow
        if posed.statement.second is None and hasattr(penalized, "penalty") and hasattr(penalized, "step"):
            geometric = judge_pairs(facts._pairs, penalized.step, penalized.penalty, discrete=discrete)
        can_run = posed.statement.lower._parts().smooth or takes_apart(method, posed.statement.lower)
        if type(flow) is FBF and type(method) in (FBF, known_methods().get("fbf")) and can_run:
            run = (runs or {}).get(name) or run_all(brief, {name: method})[name]
            if run.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            energy = check_energy(problem, run)
        checks.append(Checks(name, hypotheses, geometric, energy))
    return checks


def check_outcome(checks: list[Checks]) -> tuple[int, str]:
    """The exit code and one word for all the checks, the gravest first."""
    unmet = [each.hypotheses for each in checks if not each.hypotheses.guaranteed]
    conditions = Verdict.of_all(each.geometric.verdict for each in checks if each.geometric)
    is_open = [
        any(one.verified and one.verdict is Verdict.INCONCLUSIVE for one in each.theorems) for each in unmet
    ]
    if not all(is_open) or any(each.energy and each.energy.verdict is Verdict.FAILS for each in checks):
        return FAILED, "not_guaranteed"
    if unmet or conditions is Verdict.INCONCLUSIVE:
        return _INCONCLUSIVE, "inconclusive"
    return (
        (OK, "guaranteed")
        if conditions is Verdict.HOLDS
        else (_WITHOUT_CONDITION, "guaranteed_without_condition")
    )
