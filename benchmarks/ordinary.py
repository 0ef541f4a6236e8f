"""Runs on ordinary domains, and flows of several kinds on the grid, each beside the script that a user would write.

A flow's script gets the loosest tolerance, from 1e-5 down, at which its error is within twice ours.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.integrate import solve_ivp

import discrete
import dynbep
from dynbep import flows
from tests.generators.box_problems import UNTIL, error_of, grid

from . import ordinary_problems as models
from .common import median_times, row, show, table, timed

_HEADINGS = ("run", "first call", "warm", "script", "ratio, warm")


def _race(name: str, first: float, ours: Callable[[], Any], script: Callable[[], Any]) -> None:
    warm, theirs = median_times(ours, script, seconds=0.5)
    row(name, show(first), show(warm), show(theirs), f"{theirs / warm:.1f}×")


def _race_flows(name: str, ours: Callable[..., Any], field: Any, method: str, **options: Any) -> None:
    first, run = timed(ours)
    reference = ours(rtol=1e-9, atol=1e-12).x

    def script(rtol: float) -> np.ndarray:
        return solve_ivp(
            field, run.t[[0, -1]], run.x[0], method, run.t, rtol=rtol, atol=1e-3 * rtol, **options
        ).y.T

    allowed, tolerances = 2 * error_of(run.x, reference), 10 ** -np.arange(5, 8.1, 0.5)
    rtol = next((each for each in tolerances if error_of(script(each), reference) <= allowed), tolerances[-1])
    _race(f"{name} ({method})", first, ours, functools.partial(script, rtol))


def _fbf(model: models.Model) -> tuple[tuple[str, str], Callable[[float, np.ndarray], np.ndarray]]:
    product = 0.9 / model.lipschitz

    def field(t: float, x: np.ndarray) -> np.ndarray:
        push = product * model.operator(x)
        y = model.resolvent(x - push, model.size / (1 + t) ** 0.75)
        return y - x + push - product * model.operator(y)

    return (f"{model.size}/n^0.75", f"{product / model.size}*n^0.75"), field


def _scheme(name: str, model: models.Model, steps: int) -> None:
    schedules, field = _fbf(model)
    ours = functools.partial(dynbep.iterate, model.problem, discrete.FBF(*schedules), steps=steps)

    def loop() -> np.ndarray:
        return functools.reduce(lambda x, n: x + field(n, x), range(steps), model.problem.start)

    first, run = timed(ours)
    np.testing.assert_allclose(run.final, loop(), atol=1e-6)
    _race(f"scheme, {name}", first, ours, loop)


def _flow(name: str, model: models.Model, until: float, method: str = "LSODA") -> None:
    schedules, field = _fbf(model)
    ours = functools.partial(dynbep.simulate, model.problem, flows.FBF(*schedules), until=until)
    _race_flows(f"flow, {name}", ours, field, method)


def _proximal_point(side: int, steps: int) -> None:
    case = grid(side)
    problem = dynbep.EquilibriumProblem(case.problem.lower, start=case.c)
    ours = functools.partial(dynbep.iterate, problem, discrete.ProximalPoint(10.0), steps=steps)

    def loop() -> np.ndarray:
        solve = scipy.sparse.linalg.factorized(sp.csc_array(sp.eye_array(len(case.c)) + 10 * case.S))
        return functools.reduce(lambda x, _: solve(x - 10 * case.q), range(steps), case.c)

    first, run = timed(ours)
    np.testing.assert_allclose(run.final, loop(), atol=1e-9)
    _race(f"`ProximalPoint`, grid of {case.name}", first, ours, loop)


def ordinary_runs() -> None:
    table("FBF on ordinary domains and terms", *_HEADINGS)
    _scheme("60 equalities, 300 unknowns", models.equalities(300, 60), 1000)
    _scheme("30 inequalities, 100 unknowns", models.inequalities(100, 30), 2000)
    _scheme("a simplex of 2,000", models.simplex(2000), 2000)
    _scheme("total variation, 16 × 16", models.inpainting(16), 100)
    _scheme("nuclear norm, 300 × 20", models.completion(300, 20), 200)
    _proximal_point(26, 300)
    _flow("30 equalities, 100 unknowns", models.equalities(100, 30), 1e6)
    _flow("10 inequalities, 20 unknowns", models.inequalities(20, 10), 1e6)
    _flow("30 inequalities, 100 unknowns", models.inequalities(100, 30), 1e6)
    _flow("a game with 50 moves each", models.game(50), 1e3, "RK45")
    _flow("tanh on a box, 100 unknowns", models.saturating(100), 1e6)
    _flow("logistic loss, 100 unknowns", models.logistic(100), 1e6)


def _unconstrained(side: int, kind: type, slope: Callable[[float], float]) -> None:
    """Its field is −slope(λ)·(λβBx + λ(x − c))."""
    case = grid(side)
    problem, eye = dynbep.BilevelProblem(case.problem.lower, case.problem.upper), sp.eye_array(len(case.c))

    def field(t: float, x: np.ndarray) -> np.ndarray:
        step = case.step / (1 + t) ** 0.75
        return -slope(step) * (case.product * (case.S @ x + case.q) + step * (x - case.c))

    def jacobian(t: float, _: np.ndarray) -> sp.csc_array:
        step = case.step / (1 + t) ** 0.75
        return sp.csc_array(-slope(step) * (case.product * case.S + step * eye))

    ours = functools.partial(dynbep.simulate, problem, kind(*case.schedules))
    _race_flows(f"`{kind.__name__}`, {case.name}", ours, field, "BDF", jac=jacobian)


class _OwnCopy(dynbep.Penalized, dynbep.Flow):
    def field(self, levels: dynbep.Levels, t: Any, x: Any) -> Any:
        product, force = self.step(t) * self.penalty(t), levels.lower.operator(x)
        y = levels.upper.resolvent(x - product * force, self.step(t))
        return y - x + product * (force - levels.lower.operator(y))


def grid_variants() -> None:
    table("Other flows on the grid, with no domain", *_HEADINGS)
    for side in (16, 32):
        _unconstrained(side, flows.ForwardBackward, lambda step: 1 / (1 + step))
        _unconstrained(side, flows.Penalty, lambda step: 1.0)
    table("The FBF flow on the grid of 480, stated in other ways", "run", "warm time over the plain run's")
    case = grid(16)
    simulate, plain = functools.partial(dynbep.simulate, case.problem), flows.FBF(*case.schedules)
    callables = flows.FBF(lambda t: 0.9 / (1 + t) ** 0.75, lambda t: (1 + t) ** 0.75)
    variants = {
        "a subclass": functools.partial(simulate, type("Subclass", (flows.FBF,), {})(*case.schedules)),
        "a user's copy of the field": functools.partial(simulate, _OwnCopy(*case.schedules)),
        "a `stop` that never fires": functools.partial(simulate, plain, stop=lambda t, x: x @ x + 1),
        "callable schedules": functools.partial(simulate, callables),
        "in a sweep": functools.partial(dynbep.sweep, case.problem, plain, until=UNTIL),
    }
    usual, *others = median_times(functools.partial(simulate, plain), *variants.values())
    for name, seconds in zip(variants, others, strict=True):
        row(name, f"{seconds / usual:.2f}")
