"""Every method with its defaults: one problem in any units, and hard problems on which to hold it to its guarantee."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import discrete
import dynbep
from dynbep import bifunctions, flows, sets

METHODS = {
    f"{module.__name__.rpartition('.')[2]}.{name}": value
    for module in (flows, discrete)
    for name in module.__all__
    if isinstance(value := getattr(module, name), type) and name != "Flow"
}


def run(problem: Any, method: Any, horizon: int | None = None) -> tuple[dynbep.Trajectory, bool]:
    """The run, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if isinstance(method, dynbep.Flow):
            limits = {"max_steps": 200_000} | ({} if horizon is None else {"until": horizon})
            trajectory = dynbep.simulate(problem, method, throw=False, **limits)
        else:
            trajectory = dynbep.iterate(problem, method, steps=horizon or 10_000, throw=False)
    return trajectory, any(issubclass(each.category, dynbep.DynbepWarning) for each in caught)


def in_units(
    split: bool, length: float = 1.0, lower: float = 1.0, upper: float = 1.0, linear: bool = False
) -> Any:
    """One problem, with x multiplied by `length` and each level by its factor."""
    M, q = (
        (0.0, np.array([1.0, 0, -2]))
        if linear
        else (np.outer([1, 1, 0], [1, 1, 0]) + np.diag([0, 0, 0.5]), np.array([-1.0, -1, 1]))
    )
    first, box = bifunctions.Affine(lower * M, lower * length * q), sets.Box(0, length)
    start, target = length * np.array([0.9, 0.8, 0.1]), length * np.array([0.2, 0.4, 0.6])
    if not split:
        return dynbep.BilevelProblem(first, bifunctions.Affine(upper, -upper * target), box, start=start)
    second = dynbep.EquilibriumProblem(bifunctions.Affine(upper, [-0.3 * upper * length]))
    return dynbep.SplitProblem(dynbep.EquilibriumProblem(first, box), second, [[1.0, 0, 0]], start=start)


def hostile(seed: int) -> Iterator[tuple[str, dynbep.BilevelProblem]]:
    """Rotations, games, linear programs and flat directions, all of one shape so that they share compiled code."""
    random, box = np.random.default_rng(seed), sets.Box(np.zeros(4), np.ones(4))
    square, inner, target = random.normal(size=(4, 4)), random.uniform(0.2, 0.8, 4), random.normal(size=4)
    pair = np.outer(*square[:2])
    game = np.block([[np.zeros((2, 2)), square[:2, :2]], [-square[:2, :2].T, np.zeros((2, 2))]])
    lowers = {
        "rotation": (pair - pair.T, -(pair - pair.T) @ inner),
        "game": (game, random.normal(size=4)),
        "linear program": (np.zeros((4, 4)), np.array([1, -1, 0, 0.01])),
        "flat": (pair @ pair.T, -pair @ pair.T @ inner),
    }
    spin = square - square.T
    for kind, (M, q) in lowers.items():
        for name, upper in (
            ("nearest", np.eye(4)),
            ("spinning", 0.3 * np.eye(4) + spin),
            ("merely monotone", spin),
        ):
            levels = bifunctions.Affine(M, q), bifunctions.Affine(upper, -upper @ target)
            yield f"{kind}, {name}", dynbep.BilevelProblem(*levels, box, start=random.random(4))


def measured_whole(problem: Any, trajectory: dynbep.Trajectory, quantity: str) -> np.ndarray:
    """With the values that a flow has not resolved, which a promise must hold for too."""
    return dynbep.measure(problem, dataclasses.replace(trajectory, _looser=None), quantity)


def broken_promises(method: Any, seed: int) -> tuple[int, list[str]]:
    """How many of the hostile problems are guaranteed, and those of them on which the error does not fall."""
    count, broken = 0, []
    for name, problem in hostile(seed):
        if dynbep.check_hypotheses(problem, method).guaranteed:
            trajectory, count = run(problem, method, 100_000)[0], count + 1
            errors = measured_whole(
                problem, trajectory, "error" if method.solves == "bilevel" else "lower_residual"
            )
            late, earlier = errors[trajectory.t > 3e4], errors[(trajectory.t > 30) & (trajectory.t < 1e3)]
            if not (trajectory.ok and late.max() < max(0.5 * earlier.max(), 1e-5)):
                broken.append(f"{name}, seed {seed}")
    return count, broken
