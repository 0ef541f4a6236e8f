"""Seeded draws of a problem, a method and its parameters, held against the guarantee and the error bound."""

import collections
import dataclasses
import functools
import sys
from typing import Any, NamedTuple

import numpy as np

import dynbep
from dynbep import Facts, Schedule, bifunctions, sets
from dynbep._checks.hypotheses import report_on
from dynbep._problems.posed import pose
from dynbep._running.schedules import with_constants
from tests.generators.default_runs import METHODS, measured_whole, run

from .common import row, table

KINDS = ("constant", "wobbling", "unstable at first")
_STEPS, _TIME = 20_000, 3000
# Draws share this many problems, and with them the costly part of the checks.
_PROBLEMS = 41
# One formula serves every draw, so that a method compiles once for each kind of domain.
_FACTOR = "k*n^p*(1+w*cos(f*n^q))*(1+u/n^v)"
_VANISHING = ("step", "upper_step", "anchor_weight", "regularization")


class Outcome(NamedTuple):
    guaranteed: bool
    reserved: bool
    is_broken: bool = False
    # The greatest error over its bound, or NaN where there is no bound.
    worst_share: float = np.nan


def _level(random: np.random.Generator, n: int, inner: np.ndarray, solved_at_inner: bool = False) -> Any:
    first, second = random.normal(size=(2, n))
    turn, flat = np.outer(first, second) - np.outer(second, first), np.outer(first, first)
    matrices = [flat, flat + np.outer(second, second) + 0.5 * turn, turn]
    matrix = matrices[random.choice(3, p=[0.5, 0.2, 0.3])] * 10 ** random.uniform(-2, 2)
    force = 0.0 if solved_at_inner else random.normal(size=n) * np.linalg.norm(matrix, 2)
    return bifunctions.Affine(matrix, force - matrix @ inner)


def draw_problem(random: np.random.Generator, split: bool) -> Any:
    """Flat, cocoercive and rotating levels in four unknowns, in a box or on the whole space."""
    inner, start = random.uniform(0.2, 0.8, 4), random.random(4)
    boxed = random.random() < 0.5
    domain = sets.Box(np.zeros(4), np.ones(4)) if boxed else None
    lower = _level(random, 4, inner, solved_at_inner=split or not boxed or random.random() < 0.6)
    if split:
        matrix = random.normal(size=(3, 4))
        second = dynbep.EquilibriumProblem(_level(random, 3, matrix @ inner, solved_at_inner=True))
        return dynbep.SplitProblem(dynbep.EquilibriumProblem(lower, domain), second, matrix, start=start)
    square = random.normal(size=(4, 4))
    spin = (square - square.T) / np.linalg.norm(square - square.T, 2)
    uppers = [np.eye(4), np.diag(random.uniform(0.3, 1, 4)), 0.5 * np.eye(4) + spin, spin]
    upper = uppers[random.choice(4, p=[0.3, 0.3, 0.3, 0.1])] * 10 ** random.uniform(-2, 2)
    target = random.normal(size=4)
    return dynbep.BilevelProblem(lower, bifunctions.Affine(upper, -upper @ target), domain, start=start)


def _factor(random: np.random.Generator, kind: str, vanishes: bool) -> Schedule:
    numbers = {"k": 1.0, "p": 0.0, "w": 0.0, "f": 0.0, "q": 1.0, "u": 0.0, "v": 1.0}
    if random.random() < 0.6:
        numbers["k"] = 10 ** random.uniform(-0.3, 0.2)
    if vanishes and random.random() < 0.5:
        numbers["p"] = random.uniform(0, 0.3)
    if kind == "wobbling":
        numbers |= {"w": random.uniform(0.02, 0.5), "f": random.choice([0.7, np.pi, 2 * np.pi])}
        numbers["q"] = random.choice([0.3, 0.55, 1.0])
    if kind == "unstable at first":
        numbers |= {"u": 10 ** random.uniform(-0.5, 1.5), "v": random.choice([0.05, 0.3, 1.0, 2.0])}
    return Schedule(_FACTOR, **numbers)


def draw_method(random: np.random.Generator, cls: Any, kind: str) -> Any:
    """Its defaults times seeded factors, of which one is of this kind."""
    usual = cls()
    names = [each.name for each in dataclasses.fields(cls) if isinstance(getattr(usual, each.name), Schedule)]
    odd = random.choice(names)
    factors = {
        name: _factor(
            random,
            kind if name == odd else "constant",
            name in _VANISHING and "n" in repr(getattr(usual, name)),
        )
        for name in names
    }
    if issubclass(cls, dynbep.Penalized):  # the penalty's factor is that of λβ
        factors["penalty"] = factors["penalty"] / factors["step"]
    return cls(**{name: getattr(usual, name) * factor for name, factor in factors.items()})


@functools.cache
def _problem(index: int, split: bool) -> Any:
    return draw_problem(np.random.default_rng([index, split]), split)


@functools.cache
def _facts(problem_key: tuple[int, bool], solves: str, discrete: bool) -> Facts:
    posed = pose(_problem(*problem_key))
    return Facts(posed.lower_alone if solves == "equilibrium" else posed, discrete)


def outcome_of(problem: Any, facts: Facts, method: Any) -> Outcome:
    horizon = _STEPS if facts.discrete else _TIME
    try:
        report = report_on(facts, with_constants(method, facts._posed), [])
        if not (report.guaranteed or (hasattr(method, "descent") and facts.upper.modulus)):
            return Outcome(guaranteed=False, reserved=False)
        trajectory = run(problem, method, horizon)[0]
    except ValueError as error:
        if "must be" not in str(error):
            raise
        return Outcome(guaranteed=False, reserved=False)  # a parameter has left its range
    errors = measured_whole(problem, trajectory, "error" if method.solves == "bilevel" else "lower_residual")
    late, early = errors[trajectory.t > horizon / 2], errors[(trajectory.t > 3) & (trajectory.t < 100)]
    falls = trajectory.ok and late.max() < max(0.7 * early.max(), 1e-5)
    return Outcome(
        guaranteed=report.guaranteed,
        reserved=report.guaranteed and bool(report.reservation),
        is_broken=report.guaranteed and not report.reservation and not falls,
        worst_share=np.fmax.reduce(errors / dynbep.measure(problem, trajectory, "error_bound")),
    )


def draw(seed: int) -> tuple[str, str, Any, Facts, Any]:
    """The method's name, the kind of its parameters, the problem, what is known of it, and the method."""
    random, name = np.random.default_rng(seed), list(METHODS)[seed % len(METHODS)]
    kind, cls = KINDS[seed // len(METHODS) % len(KINDS)], METHODS[name]
    key = seed % _PROBLEMS, cls.solves == "split"
    facts = _facts(key, cls.solves, issubclass(cls, dynbep.Scheme))
    return name, kind, _problem(*key), facts, draw_method(random, cls, kind)


def seeded_draws(count: int = 1000, first: int = 0) -> None:
    outcomes: dict[str, dict[int, Outcome]] = collections.defaultdict(dict)
    for seed in range(first, first + count):
        name, kind, *drawn = draw(seed)
        outcome = outcomes[kind][seed] = outcome_of(*drawn)
        if outcome.is_broken or outcome.worst_share > 1:
            print(f"Seed {seed}, {name}, {kind}: {outcome}", flush=True)
    headings = (
        "draws",
        "guaranteed",
        "with a reservation",
        "broken",
        "with a bound",
        "greatest error over bound",
    )
    table("Guarantees and bounds on seeded draws", "parameters", *headings)
    for kind, found in outcomes.items():
        guaranteed, reserved, broken, shares = np.array(list(found.values()), dtype=float).T
        counts = (int(each.sum()) for each in (guaranteed, reserved, broken, np.isfinite(shares)))
        row(kind, len(found), *counts, f"{np.fmax.reduce(shares):.4f}")


if __name__ == "__main__":
    seeded_draws(*map(int, sys.argv[1:]))
