"""What the commands compute, apart from how they print it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base.outcomes import Interrupted, Status
from .._checks.energy import EnergyReport, check_energy
from .._checks.facts import Facts
from .._checks.gap.report import GeometricReport
from .._checks.geometric import judge_pairs
from .._checks.hypotheses import HypothesesReport, report_on
from .._experiments.measure import Yardstick
from .._method.method import Flow, Method, Scheme, origin_of
from .._method.theorem import Verdict
from .._method.two_parts import takes_apart
from .._plots.canvas import compose
from .._plots.plane import plane_panel
from .._plots.runs import components_panel, frame_panels, is_image, shown_panels
from .._problems.posed import pose
from .._problems.problems import Problem
from .._running.bind import match
from .._running.iterate import iterate
from .._running.schedules import with_constants
from .._running.simulate import UNTIL, simulate
from .._running.trajectory import Trajectory
from ..flows import FBF


@dataclass
class Runs:
    yardstick: Yardstick
    trajectories: dict[str, Trajectory]

    def draw(self, path: Path, show: Any = (), slopes: Any = ()) -> None:
        runs = self.trajectories
        yardstick = self.yardstick
        problem = self.yardstick.posed.problem
        name, first = next(iter(runs.items()))
        panels = shown_panels(runs, yardstick, show or None, slopes)
        if not show and is_image(first.final.shape):
            compose(frame_panels(first, yardstick.answer), problem.title, path, strip=True)
            return
        if not show:
            panels.insert(0, components_panel(first, yardstick.answer, name))
        if not show and first.final.shape == (2,):
            paths = {name: np.asarray(run.x) for name, run in runs.items()}
            panels.insert(0, plane_panel(paths, problem, yardstick.answer))
        compose(panels, problem.title, path)

    def write(self, folder: Path, figure_format: str, show: Any = (), slopes: Any = ()) -> list[Path]:
        folder.mkdir(parents=True, exist_ok=True)
        written: list[Path] = []
        for position, (name, run) in enumerate(self.trajectories.items(), 1):
            stem = re.sub(r"\W+", "-", name.lower()).strip("-")[:60] or "method"
            stem = f"{stem}-{position}" if folder / f"{stem}.npz" in written else stem
            written += [folder / f"{stem}.npz", folder / f"{stem}.csv"]
            run.save(written[-2])
            run.to_csv(written[-1])
        written.insert(0, folder / f"trajectories.{figure_format}")
        self.draw(written[0], show, slopes)
        return written


def run_all(
    problem: Problem, methods: dict[str, Method], until: float | None, steps: int, **options: Any
) -> Runs:
    """After Ctrl-C, the runs so far. The `options` go to `simulate`."""
    runs = Runs(Yardstick(pose(problem)), {})
    for name, method in methods.items():
        try:
            if isinstance(method, Flow):
                runs.trajectories[name] = simulate(
                    problem, method, until=until or UNTIL, throw=False, **options
                )
            elif isinstance(method, Scheme):
                runs.trajectories[name] = iterate(problem, method, steps=steps, throw=False)
        except Interrupted as interrupt:
            runs.trajectories[name] = interrupt.trajectory
            break
    return runs


@dataclass
class Checks:
    name: str
    hypotheses: HypothesesReport
    geometric: GeometricReport | None
    energy: EnergyReport | None


def check_methods(
    problem: Problem, methods: dict[str, Any], runs: dict[str, Trajectory] | None = None
) -> list[Checks]:
    """Every check that applies to each method. `runs` has their trajectories, if there are any already."""
    whole = pose(problem)
    known = dict[Any, Facts]()
    checks = []
    for name, method in methods.items():
        posed, notes = match(whole, method)
        discrete = isinstance(method, Scheme)
        facts = known.setdefault((posed.statement.upper is None, discrete), Facts(posed, discrete))
        filled = with_constants(method, posed)
        hypotheses = report_on(facts, filled, notes)
        geometric = None
        energy = None
        flow = origin.flow if discrete and (origin := origin_of(filled)) else filled
        penalized = filled if hasattr(filled, "penalty") else flow
        if posed.statement.second is None and hasattr(penalized, "penalty") and hasattr(penalized, "step"):
            geometric = judge_pairs(facts._pairs, penalized.step, penalized.penalty, discrete=discrete)
        can_run = posed.statement.lower._parts().smooth or takes_apart(method, posed.statement.lower)
        if type(flow) is FBF and type(method).__name__ == "FBF" and can_run:
            run = (runs or {}).get(name) or run_all(problem, {name: method}, 1e4, 10_000).trajectories[name]
            if run.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            energy = check_energy(problem, run)
        checks.append(Checks(name, hypotheses, geometric, energy))
    return checks


def check_outcome(checks: list[Checks]) -> str:
    """One word for all the checks, the gravest first."""
    unmet = [each.hypotheses for each in checks if not each.hypotheses.guaranteed]
    conditions = Verdict.of_all(each.geometric.verdict for each in checks if each.geometric)
    if any(
        all(theorem.verdict is not Verdict.INCONCLUSIVE for theorem in each.theorems if theorem.verified)
        for each in unmet
    ) or any(each.energy and each.energy.verdict is Verdict.FAILS for each in checks):
        return "not_guaranteed"
    if unmet or conditions is Verdict.INCONCLUSIVE:
        return "inconclusive"
    return "guaranteed" if conditions is Verdict.HOLDS else "guaranteed_without_condition"
