"""What the commands compute, apart from how they print it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._checks.energy import EnergyReport, check_energy
from .._checks.geometric import GeometricReport, check_geometric_condition
from .._checks.hypotheses import HypothesesReport, check_hypotheses
from .._method.method import Flow, Method, Scheme, origin_of
from .._method.verdicts import Verdict
from .._outcomes import Interrupted, Status
from .._plots.canvas import compose
from .._plots.plane import plane_panel
from .._plots.runs import components_panel, curves_panel
from .._problems.problems import EquilibriumProblem, Problem
from .._running.iterate import iterate
from .._running.prepare import bound
from .._running.simulate import simulate
from .._running.trajectory import Trajectory
from .._solving.solution import Solution
from .._solving.solve import solve


@dataclass
class Runs:
    problem: Problem
    solution: Solution
    trajectories: dict[str, Trajectory]

    @property
    def answer(self) -> np.ndarray | None:
        return self.solution.x if self.solution.error_estimate < 1e-4 else None

    @property
    def relative(self) -> bool:
        return self.answer is not None and bool(np.linalg.norm(self.answer) > 1e-12)

    def errors(self, points: np.ndarray) -> np.ndarray:
        if self.answer is None:
            return np.full(points.shape[:-1], np.nan)
        return np.linalg.norm(points - self.answer, axis=-1) / (
            np.linalg.norm(self.answer) if self.relative else 1.0
        )

    def draw(self, path: Path) -> None:
        runs = self.trajectories
        name, first = next(iter(runs.items()))
        errors: Any = {name: (1 + run.t, self.errors(run.x)) for name, run in runs.items()}
        panels = [
            components_panel(first, self.answer, name),
            curves_panel(errors, "1 + t, or iteration n", "error", "Distance from the selected equilibrium"),
        ]
        if len(first.final) == 2:
            panels.insert(
                0, plane_panel({name: run.x for name, run in runs.items()}, self.problem, self.answer)
            )
        compose(panels, self.problem.title, path)

    def write(self, folder: Path, figure_format: str) -> list[Path]:
        folder.mkdir(parents=True, exist_ok=True)
        written: list[Path] = []
        for position, (name, run) in enumerate(self.trajectories.items(), 1):
            stem = re.sub(r"\W+", "-", name.lower()).strip("-")[:60] or "method"
            stem = f"{stem}-{position}" if folder / f"{stem}.npz" in written else stem
            written += [folder / f"{stem}.npz", folder / f"{stem}.csv"]
            run.save(written[-2])
            run.to_csv(written[-1])
        written.insert(0, folder / f"trajectories.{figure_format}")
        self.draw(written[0])
        return written


def reference(problem: Problem) -> Solution:
    """The answer that runs are measured against, as `compare` chooses it."""
    return solve(
        problem,
        start=pose(problem).start if isinstance(problem, EquilibriumProblem) else None,
        throw=False,
    )


def run_all(problem: Problem, methods: dict[str, Method], until: float, steps: int) -> Runs:
    """After Ctrl-C, the runs so far."""
    runs = Runs(problem, reference(problem), {})
    for name, method in methods.items():
        try:
            if isinstance(method, Flow):
                runs.trajectories[name] = simulate(problem, method, until=until, throw=False)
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


def check_method(problem: Problem, name: str, method: Any, run: Trajectory | None = None) -> Checks:
    """Every check that applies to this method. `run` is its trajectory, if there is one already."""
    hypotheses, geometric, energy = check_hypotheses(problem, method), None, None
    statement = (posed := pose(problem)).statement
    penalized = bound(method, posed)
    if isinstance(method, Scheme) and not hasattr(method, "penalty"):
        origin = origin_of(penalized)
        penalized = origin and origin.flow
    if statement.second is None and hasattr(penalized, "penalty"):
        geometric = check_geometric_condition(
            problem, penalized.step, penalized.penalty, discrete=isinstance(method, Scheme)
        )
    if type(method).__name__ == "FBF" and statement.lower._parts().smooth:
        if run is None:
            is_flow = isinstance(method, Flow)
            run = (
                simulate(problem, method, until=1e4, throw=False)
                if is_flow
                else iterate(problem, method, throw=False)
            )
        energy = None if run.status is Status.ERROR else check_energy(problem, run)
    return Checks(name, hypotheses, geometric, energy)


def check_outcome(checks: list[Checks]) -> str:
    """One word for all the checks, the gravest first."""
    unmet = [each.hypotheses for each in checks if not each.hypotheses.guaranteed]
    conditions = Verdict.of_all(each.geometric.verdict for each in checks if each.geometric)
    if any(
        all(theorem.verdict is not Verdict.INCONCLUSIVE for theorem in each.theorems) for each in unmet
    ) or any(each.energy and each.energy.verdict is Verdict.FAILS for each in checks):
        return "not_guaranteed"
    if unmet or conditions is Verdict.INCONCLUSIVE:
        return "inconclusive"
    return "guaranteed" if conditions is Verdict.HOLDS else "guaranteed_without_condition"
