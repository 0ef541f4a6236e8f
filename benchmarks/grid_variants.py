"""Flows other than FBF on the grid, and FBF stated in other ways."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

import dynbep
from dynbep import flows
from tests.generators.box_problems import UNTIL, grid

from .common import median_times, row, table
from .races import HEADINGS, race_flows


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
    race_flows(f"`{kind.__name__}`, {case.name}, no domain", ours, field, "BDF", jacobian=jacobian)


def _forward_backward_on_box(side: int) -> None:
    case = grid(side)
    eye = sp.eye_array(len(case.c))

    def field(t: float, x: np.ndarray) -> np.ndarray:
        return np.clip(case.unclipped(t, x), -1, 1) - x

    def jacobian(t: float, x: np.ndarray) -> sp.csc_array:
        slopes = (np.abs(case.unclipped(t, x)) < 1) / (1 + case.step / (1 + t) ** 0.75)
        return sp.csc_array(sp.diags_array(slopes) @ (eye - case.product * case.S) - eye)

    ours = functools.partial(dynbep.simulate, case.problem, flows.ForwardBackward(*case.schedules))
    race_flows(f"`ForwardBackward`, {case.name}, a box", ours, field, "BDF", jacobian=jacobian)


class _OwnCopy(dynbep.Penalized, dynbep.Flow):
    def field(self, levels: dynbep.Levels, t: Any, x: Any) -> Any:
        product, force = self.step(t) * self.penalty(t), levels.lower.operator(x)
        y = levels.upper.resolvent(x - product * force, self.step(t))
        return y - x + product * (force - levels.lower.operator(y))


def grid_variants() -> None:
    table("Other flows on the grid", *HEADINGS)
    for side in (16, 32):
        _unconstrained(side, flows.ForwardBackward, lambda step: 1 / (1 + step))
        _unconstrained(side, flows.Penalty, lambda step: 1.0)
        _forward_backward_on_box(side)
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
