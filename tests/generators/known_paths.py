"""Default runs of flows whose true paths are known: in closed form, or from SciPy at a far finer tolerance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import dynbep
from dynbep import bifunctions, flows, sets

from .random_runs import Reference, draw

RTOL = 1e-6


class Known(NamedTuple):
    kind: str
    run: Callable[[], Any]
    # The rows at these times.
    true: Callable[[np.ndarray], np.ndarray]


class Found(NamedTuple):
    kind: str
    status: str
    # The largest of any unknown, in units of rtol times that unknown's largest size.
    error: float
    # The largest estimate over the largest distance from the true path.
    ratio: float


def _windows(period, width):
    """A speed of 1 in the first `width` of each period and else 0.01, and its integral."""
    return (
        lambda t: jnp.where(t % period < width, 1.0, 0.01),
        lambda t: 0.01 * t + 0.99 * (t // period * width + np.minimum(t % period, width)),
    )


def spirals(seed):
    """Pairs of unknowns that turn and fade, or rest. A box that is never met makes an inclusion."""
    random = np.random.default_rng(seed)
    pairs = random.choice([1, 3, 13, 250])
    way = random.choice(["plain", "plain", "inclusion", "Tsit5", "Kvaerno5"] if pairs < 13 else ["plain"])
    has_units, has_switches, is_slow = random.random(3) < 0.4
    rates = 10 ** random.uniform(-4 if is_slow else -1.5, -2 if is_slow else 1, pairs) + 1j * random.uniform(
        0.3, 1, pairs
    )
    units = 10 ** random.uniform(-4, 4, pairs) if has_units else np.ones(pairs)
    answer, away = (units * (random.normal(size=pairs) + 1j * random.normal(size=pairs)) for _ in range(2))
    away[1:] *= random.random(pairs - 1) < random.choice([0.02, 1])
    until = 10 ** random.uniform(1, 3.3 if way == "plain" else 2.3)
    step, clock = (
        _windows(until / random.uniform(3, 30), random.uniform(0.05, 0.3))
        if has_switches
        else (1.0, lambda t: t)
    )

    blocks = [sp.csr_array([[each.real, -each.imag], [each.imag, each.real]]) for each in rates]
    M = sp.block_diag(blocks, format="csr")
    level = bifunctions.Affine(M, -M @ answer.view(float))
    domain = sets.Box(-1e7, 1e7) if way == "inclusion" else None
    problem = dynbep.EquilibriumProblem(level, domain, start=(answer + away).view(float))
    solver = getattr(diffrax, way)() if hasattr(diffrax, way) else None
    traits = {"mixed units": has_units, "switches": has_switches, "slow rotation": is_slow}
    return Known(
        kind=", ".join([f"{2 * pairs} in spirals", way, *filter(traits.get, traits)]),
        run=lambda: dynbep.simulate(problem, flows.Penalty(step, 1), until=until, solver=solver, throw=False),
        true=lambda times: (answer + away * np.exp(-np.outer(clock(times), rates))).view(float),
    )


def bilevel(seed):
    """Six flows on boxes, balls and planes, with schedules that may bend."""
    case = draw(seed, n=(3, 25, 150)[seed % 3])
    options = case.options | {"save": 200, "throw": False}

    def true(times):
        reference = Reference(case)
        return np.array([reference.x(t) for t in times])

    return Known(
        kind=f"{type(case.flow).__name__}, {case.problem.dim} on {type(case.problem.domain).__name__}",
        run=lambda: dynbep.simulate(case.problem, case.flow, **options),
        true=true,
    )


def found(case):
    run = case.run()
    true = case.true(run.t)
    misses = run.x - true
    return Found(
        kind=case.kind,
        status=run.status,
        error=(np.abs(misses).max(axis=0) / np.abs(true).max(axis=0)).max() / RTOL,
        ratio=run.error_estimate.max() / np.linalg.norm(misses, axis=1).max(),
    )
