"""Runs on ordinary domains and terms, each at three sizes, beside the script that a user would write."""

import functools
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

import discrete
import dynbep
from dynbep import flows
from tests.generators.box_problems import grid

from . import ordinary_problems as models
from .common import table
from .ordinary_problems import Model
from .races import HEADINGS, race_flows, race_schemes


def _fbf(model: Model) -> tuple[tuple[str, str], Callable[[float, np.ndarray], np.ndarray]]:
    product = 0.9 / model.lipschitz

    def field(t: float, x: np.ndarray) -> np.ndarray:
        push = product * model.operator(x)
        y = model.resolvent(x - push, model.size / (1 + t) ** 0.75)
        return y - x + push - product * model.operator(y)

    return (f"{model.size}/n^0.75", f"{product / model.size}*n^0.75"), field


def _fbf_scheme(name: str, model: Model, steps: int) -> float:
    schedules, field = _fbf(model)

    def loop() -> np.ndarray:
        return functools.reduce(lambda x, n: x + field(n, x), range(steps), model.problem.start)

    ours = functools.partial(dynbep.iterate, model.problem, discrete.FBF(*schedules), steps=steps)
    return race_schemes(name, ours, loop)


def _fbf_flow(name: str, model: Model, until: float, method: str = "LSODA") -> float:
    schedules, field = _fbf(model)
    ours = functools.partial(dynbep.simulate, model.problem, flows.FBF(*schedules), until=until)
    return race_flows(name, ours, field, method)


def _primal_dual(name: str, model: Model, steps: int) -> float:
    step = 0.1
    dual_step = 0.9 / (step * model.lipschitz)

    def loop() -> np.ndarray:
        x = previous = model.problem.start
        dual = 0 * x
        for _ in range(steps):
            dual = dual + dual_step * model.operator(2 * x - previous)
            x, previous = model.resolvent(x - step * dual, step), x
        return x

    scheme = discrete.PrimalDual(step, dual_step)
    return race_schemes(name, functools.partial(dynbep.iterate, model.problem, scheme, steps=steps), loop)


def _douglas_rachford(name: str, model: Model, steps: int) -> float:
    """The script's lower resolvent is an accelerated projected gradient method, from its last result."""
    product = 10 / model.lipschitz
    length = 1 / (1 + product * model.lipschitz)
    momentum = (1 - length**0.5) / (1 + length**0.5)

    def lower_resolvent(v: np.ndarray, x: np.ndarray) -> np.ndarray:
        ahead = x
        while True:
            following = model.resolvent(ahead - length * (ahead - v + product * model.operator(ahead)), 0.0)
            if np.abs(following - ahead).max() < 1e-11:
                return following
            x, ahead = following, following + momentum * (following - x)

    def loop() -> np.ndarray:
        x = z = model.problem.start
        for n in range(1, steps + 1):
            y = model.resolvent(z, n**-0.75)
            x = lower_resolvent(2 * y - z, x)
            z = z + x - y
        return x

    scheme = discrete.DouglasRachford("1/n^0.75", f"{product}*n^0.75")
    return race_schemes(name, functools.partial(dynbep.iterate, model.problem, scheme, steps=steps), loop)


def _proximal_point(name: str, side: int, steps: int) -> float:
    case = grid(side)
    problem = dynbep.EquilibriumProblem(case.problem.lower, start=case.c)

    def loop() -> np.ndarray:
        solve = scipy.sparse.linalg.factorized(sp.csc_array(sp.eye_array(len(case.c)) + 10 * case.S))
        return functools.reduce(lambda x, _: solve(x - 10 * case.q), range(steps), case.c)

    ours = functools.partial(dynbep.iterate, problem, discrete.ProximalPoint(10.0), steps=steps)
    return race_schemes(name, ours, loop)


def _vanishing_damping(name: str, model: Model, until: float) -> float:
    n = model.problem.dim
    anchor = 2 * model.resolvent(np.zeros(n), 1.0)

    def field(t: float, state: np.ndarray) -> np.ndarray:
        x, velocity = state[:n], state[n:]
        force = model.operator(x) / model.lipschitz + (x - anchor) / (1 + t) ** 1.5
        return np.concatenate([velocity, -6 / (1 + t) * velocity - force])

    ours = functools.partial(dynbep.simulate, model.problem, flows.VanishingDamping(), until=until)
    return race_flows(name, ours, field, "DOP853", reported=lambda t, state: state[:n])


def _regularized_newton(name: str, side: int) -> float:
    """The script solves in the eigenvectors of the grid's matrix."""
    case = grid(side)
    values, vectors = np.linalg.eigh(10 * case.S.toarray())

    def point(t: float, z: np.ndarray) -> np.ndarray:
        step = (1 + t) ** -0.75
        return vectors @ ((z - 10 * case.q + step * case.c) @ vectors / (1 + step + values))

    problem = dynbep.BilevelProblem(case.problem.lower, case.problem.upper)
    ours = functools.partial(dynbep.simulate, problem, flows.RegularizedNewton("1/n^0.75", "10*n^0.75"))
    return race_flows(name, ours, lambda t, z: point(t, z) - z, "LSODA", reported=point)


def _at_sizes(
    race: Callable[..., float], name: str, build: Callable[..., Any], sizes: list[Any], *options: Any
) -> list[float]:
    """`name` is a template for the size, which is a number or a pair."""
    arguments = [size if isinstance(size, tuple) else (size,) for size in sizes]
    return [race(name.format(*each), build(*each), *options) for each in arguments]


def _schemes() -> list[float]:
    fbf = functools.partial(_at_sizes, _fbf_scheme)
    return [
        *fbf("FBF, {1} equalities in {0}", models.equalities, [(100, 20), (300, 60), (900, 180)], 1000),
        *fbf("FBF, {1} inequalities in {0}", models.inequalities, [(30, 10), (100, 30), (300, 90)], 2000),
        *fbf("FBF, a simplex of {}", models.simplex, [200, 2000, 20_000], 2000),
        *fbf("FBF, traffic on {} routes", models.traffic, [300, 1000, 2000], 1000),
        *fbf("FBF, a game of {0} × {0}", models.game, [60, 200, 600], 2000),
        *fbf("FBF, total variation, {0} × {0}", models.inpainting, [8, 16, 32], 100),
        *fbf("FBF, nuclear norm, {} × {}", models.completion, [(100, 10), (300, 20), (900, 40)], 200),
        *_at_sizes(_proximal_point, "ProximalPoint, a grid of {0} × {0}", int, [14, 26, 50], 300),
        *_at_sizes(_primal_dual, "PrimalDual, an L1 ball in {}", models.l1_ball, [30, 100, 300], 2000),
        *_at_sizes(
            _douglas_rachford, "DouglasRachford, an L1 ball in {}", models.l1_ball, [30, 100, 300], 200
        ),
    ]


def _flows() -> list[float]:
    fbf = functools.partial(_at_sizes, _fbf_flow)
    return [
        *fbf("FBF, {1} equalities in {0}", models.equalities, [(20, 6), (100, 30), (300, 90)], 1e6),
        *fbf("FBF, {1} inequalities in {0}", models.inequalities, [(20, 10), (100, 30), (200, 60)], 1e6),
        *fbf("FBF, a game of {0} × {0}", models.game, [10, 50, 120], 1e3, "RK45"),
        *fbf("FBF, traffic on {} routes", models.traffic, [20, 100, 200], 1e4, "RK45"),
        *fbf("FBF, tanh on a box in {}", models.saturating, [20, 100, 200], 1e6),
        *fbf("FBF, logistic loss in {}", models.logistic, [20, 100, 200], 1e6),
        *fbf("FBF, a sparse rotation in {}", models.rotation, [100, 400, 1000], 1e4, "DOP853"),
        *_at_sizes(_vanishing_damping, "VanishingDamping in {}", models.unconstrained, [20, 200, 400], 1e4),
        *_at_sizes(_regularized_newton, "RegularizedNewton, a grid of {0} × {0}", int, [4, 8, 10]),
    ]


def _summarize(ratios: list[float]) -> None:
    print(f"\nThe median ratio is {statistics.median(ratios):.1f}×, and the least {min(ratios):.2f}×.")


def ordinary_schemes() -> None:
    table("Schemes on ordinary domains and terms", *HEADINGS)
    _summarize(_schemes())


def ordinary_flows() -> None:
    table("Flows on ordinary domains and terms", *HEADINGS)
    _summarize(_flows())
