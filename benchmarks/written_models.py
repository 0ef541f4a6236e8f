"""Seeded models, written as MPS and LP by PuLP, Pyomo and HiGHS, against the optimum of each writer's own solver."""

import collections
import importlib.metadata
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import highspy
import numpy as np

import dynbep
from dynbep._files.linear_models import read_model
from dynbep._files.models.choices import Choices

from .common import peak_gigabytes, row, table

# Words of the two formats, and names that begin like numbers.
_AWKWARD = [
    "name",
    "rhs",
    "RHS",
    "bounds",
    "ranges",
    "rows",
    "end",
    "st",
    "max",
    "min",
    "free",
    "bin",
    "gen",
    "inflow",
    "e1",
    "E2x",
    "nan1",
    "objsense",
    "MARKER",
    "sos",
]
_OUTCOMES = ("right", "right, with a doubt named", "refused", "not confirmed", "wrong")


@dataclass
class Model:
    """Optimise ½xᵀQx + costs·x + constant, with low ≤ rows·x ≤ high and lower ≤ x ≤ upper."""

    names: list[str]
    is_maximum: bool
    hessian: np.ndarray
    costs: np.ndarray
    constant: float
    rows: np.ndarray
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def objective(self, variables: list) -> object:
        linear = (
            sum(float(cost) * each for cost, each in zip(self.costs, variables, strict=True)) + self.constant
        )
        pairs = np.argwhere(self.hessian)
        return linear + sum(float(self.hessian[i, j]) / 2 * variables[i] * variables[j] for i, j in pairs)

    def row(self, k: int, variables: list) -> object:
        return sum(float(self.rows[k, j]) * variables[j] for j in np.flatnonzero(self.rows[k]))


def draw(seed: int, may_be_quadratic: bool) -> Model:
    """It is feasible at a drawn point, and bounded since its costs are those of drawn multipliers."""
    random = np.random.default_rng(seed)
    m, n = random.integers(1, 7), random.integers(2, 9)
    rows = random.integers(-9, 10, (m, n)) * (random.random((m, n)) < 0.6) / 4
    rows[np.arange(m), random.integers(n, size=m)] = 1
    rows *= 10.0 ** random.integers(-2, 4, (m, 1))
    point = random.integers(-8, 9, n) / 2
    low, high, prices = _limits(random, rows @ point)
    lower, upper, reduced = _limits(random, point)
    lower[(point >= 0) & (random.random(n) < 0.5)] = 0
    sign = random.choice([1, -1])
    factor = random.integers(-2, 3, (2, n)) * (may_be_quadratic and seed % 3 == 0)
    return Model(
        names=[str(name) for name in random.permutation([*_AWKWARD, *(f"x{k}" for k in range(12))])[:n]],
        is_maximum=sign < 0,
        hessian=sign * factor.T @ factor,
        costs=sign * (rows.T @ prices + reduced),
        constant=float(random.integers(-5, 6)),
        rows=rows,
        low=low,
        high=high,
        lower=lower,
        upper=upper,
    )


def _limits(random: np.random.Generator, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lower and upper limits around a point, and multipliers of the signs that they allow."""
    below, above = random.choice([0, 1, 3, np.inf], (2, len(inside)), p=[0.25, 0.2, 0.15, 0.4])
    pulls = random.integers(0, 3, (2, len(inside)))
    return inside - below, inside + above, pulls[0] * np.isfinite(below) - pulls[1] * np.isfinite(above)


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def by_pulp(model: Model, path: Path, seed: int) -> float | None:
    """Each writer returns the optimal value of its own solver, with the constant that the file can hold."""
    import pulp

    problem = pulp.LpProblem("drawn", pulp.LpMaximize if model.is_maximum else pulp.LpMinimize)
    limits = zip(model.names, map(_finite, model.lower), map(_finite, model.upper), strict=True)
    variables = [problem.add_variable(*each) for each in limits]
    problem += model.objective(variables) - model.constant  # PuLP writes none
    for k, (low, high) in enumerate(zip(model.low, model.high, strict=True)):
        if low == high:
            problem += model.row(k, variables) == float(low)
        if -np.inf < low < high:
            problem += model.row(k, variables) >= float(low)
        if low < high < np.inf:
            problem += model.row(k, variables) <= float(high)
    if path.suffix == ".lp":
        problem.writeLP(str(path))
    else:
        problem.writeMPS(str(path), with_objsense=seed % 4 == 1, rename=seed % 5 == 1)
    problem.solve(pulp.HiGHS(msg=False))
    return pulp.value(problem.objective) or 0.0


def by_pyomo(model: Model, path: Path, seed: int) -> float | None:
    import pyomo.environ as pyomo

    problem = pyomo.ConcreteModel()
    variables = [
        pyomo.Var(bounds=tuple(map(_finite, each))) for each in zip(model.lower, model.upper, strict=True)
    ]
    for name, variable in zip(model.names, variables, strict=True):
        problem.add_component(name + "_" * hasattr(problem, name), variable)
    sense = pyomo.maximize if model.is_maximum else pyomo.minimize
    problem.goal = pyomo.Objective(expr=model.objective(variables), sense=sense)
    problem.limits = pyomo.ConstraintList()
    for k in np.flatnonzero(np.isfinite(model.low) | np.isfinite(model.high)):
        problem.limits.add((_finite(model.low[k]), model.row(k, variables), _finite(model.high[k])))
    problem.write(str(path), io_options={"symbolic_solver_labels": seed % 2 == 0})
    results = pyomo.SolverFactory("highs").solve(problem, load_solutions=False, timelimit=5)
    if not pyomo.check_optimal_termination(results):
        return None
    return results.problem.lower_bound if model.is_maximum else results.problem.upper_bound


def by_highs(model: Model, path: Path, seed: int) -> float | None:
    solver, n = highspy.Highs(), len(model.names)
    solver.silent()
    solver.setOptionValue("time_limit", 5.0)
    solver.addVars(n, model.lower, model.upper)
    solver.changeColsCost(n, np.arange(n), model.costs)
    solver.changeObjectiveOffset(model.constant)
    solver.changeObjectiveSense(
        highspy.ObjSense.kMaximize if model.is_maximum else highspy.ObjSense.kMinimize
    )
    for entries, low, high in zip(model.rows, model.low, model.high, strict=True):
        solver.addRow(low, high, np.count_nonzero(entries), np.flatnonzero(entries), entries[entries != 0])
    if model.hessian.any():
        columns, rows = np.triu_indices(n)
        starts = np.searchsorted(columns, np.arange(n))
        solver.passHessian(
            n, len(rows), highspy.HessianFormat.kTriangular, starts, rows, model.hessian[rows, columns]
        )
    for column, name in enumerate(model.names):
        solver.passColName(column, name)
    solver.writeModel(str(path))
    solver.run()
    return (
        solver.getObjectiveValue() if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal else None
    )


def _outcome(path: Path, optimum: float) -> str:
    try:
        model = read_model(path, Choices())
    except ValueError as error:
        print(f"{path.name}: {error}")
        return "refused"
    solution = dynbep.solve(model.problem, throw=False, time_limit=10)
    if not solution.status.ok:
        print(f"{path.name}: {solution.message}")
        return "not confirmed" if solution.status == "inaccurate" else "wrong"
    value = model.objective.value(solution.x)
    if abs(value - optimum) > 1e-6 * max(1, abs(optimum)):
        print(f"{path.name}: the optimum is {value}, and the writer's is {optimum}")
        return "wrong"
    return "right, with a doubt named" if model.readings.doubts else "right"


def _tally(write: Callable[[Model, Path, int], float | None], ending: str, count: int) -> collections.Counter:
    outcomes: collections.Counter = collections.Counter()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for seed in range(count):
            path = Path(folder) / f"{seed}.{ending}"
            optimum = write(draw(seed, may_be_quadratic=write is not by_pulp), path, seed)
            outcomes["writer failed" if optimum is None else _outcome(path, optimum)] += 1
    return outcomes


def written_models(count: int = 300) -> None:
    """PuLP 3 and 4 write a maximum differently, so run it with each."""
    headings = (*_OUTCOMES, "writer failed")
    table("Models as their tools write them", "writer", "format", *headings)
    for package, write in (("pulp", by_pulp), ("pyomo", by_pyomo), ("highspy", by_highs)):
        try:
            writer = f"{package} {importlib.metadata.version(package)}"
        except importlib.metadata.PackageNotFoundError:
            row(f"{package} is not installed")
            continue
        for ending in ("mps", "lp"):
            outcomes = _tally(write, ending, count)
            row(writer, ending, *(outcomes[each] for each in headings))


def cvxpy_transport(side: int = 100) -> None:
    """Run it alone, since the peak is that of the whole process."""
    import cvxpy as cp

    random = np.random.default_rng(0)
    costs, supply = random.integers(1, 10, (side, side)), random.integers(5, 20, side)
    plan = cp.Variable((side, side), nonneg=True)
    rows = [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == random.permutation(supply)]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(costs, plan))), rows)
    optimum, target = problem.solve("HIGHS"), random.random((side, side))
    table(
        f"A transport model with {plan.size:,} variables", "then", "status", "cost against HiGHS", "peak GB"
    )
    for name, then in (("least norm", None), ("max", cp.max(plan)), ("norm1", cp.sum(cp.abs(plan - target)))):
        status = dynbep.solve_cvxpy(problem, then, throw=False).status
        row(name, status, f"{abs(problem.value / optimum - 1):.0e}", f"{peak_gigabytes():.2f}")
