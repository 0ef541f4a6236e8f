"""The inner solver: Newton's method on a resolvent's optimality system, kept safe by a homotopy.

The unknown is a point before projection (Robinson's normal map), for the variables and for each
block of constraints. A few semismooth Newton steps from the warm start usually finish the job.
If they do not, the solver follows a path from a problem that the start solves to the real one,
along which the kinks are rounded and the operator is regularised, with adaptive steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import dense, krylov
from .._numerics.arrays import EPS, Array, divide, largest, norm
from .system import System

# Newton steps in one correction: this many in any case, and more while they halve the residual.
_PATIENCE = 7
_CORRECTIONS = 20
_BUDGET = 3000
_PATH_END = 1e-30
_RESCALINGS = 40


class WarmStart(NamedTuple):
    """The last solution of a similar problem. All zeros means that there is none."""

    point: Array
    force: Array
    known: Array


# Compiled as a function of its own, so that it is traced once however many places call it.
@eqx.filter_jit
def solve(system: System, warm: WarmStart | None) -> tuple[System, Array, Array, WarmStart]:
    """The system as it was finally scaled, its root, whether that passed the test, and a warm start.

    The root is differentiable, by the implicit function theorem.
    """
    frozen = lax.stop_gradient(system)
    point = frozen.cold_start()
    force = jnp.zeros(frozen.size)
    if warm is not None:
        point = jnp.where(warm.known, warm.point, point)
        force = warm.force
    stiffness, root, ok = lax.stop_gradient(_solve_rescaling(frozen, *lax.stop_gradient((point, force))))
    system = system.with_stiffness(stiffness)
    root = lax.custom_root(
        lambda u: system.residual(u), root, lambda _, known: known, lambda g, y: system.linear_solve(g, y)
    )
    point = lax.stop_gradient(system.project(root))
    return system, root, ok, WarmStart(point, (lax.stop_gradient(root) - point) * stiffness, ok)


def _stiffness(system: System, point: Array) -> Array:
    """About 1 + step·L near the point. Dividing by it puts forces and distances on one scale."""
    z = point[: system.dim]
    _, product = jax.linearize(lambda z: system.parts.forward(z), z)
    slope = norm(krylov.power_iteration(product, system.dim, steps=2))
    if (
        system.primary is not None and system.parts.floor is not None
    ):  # such a term steepens towards its floor
        slope += divide(system.primary[0], largest(z))
    return 1 + jnp.where(jnp.isfinite(slope), slope, 0.0)


def _solve_rescaling(system: System, point: Array, force: Array) -> tuple[Array, Array, Array]:
    def attempt(stiffness: Array, point: Array, force: Array) -> tuple[Array, Array]:
        return _follow_path(system.with_stiffness(stiffness), point + force / stiffness, point)

    stiffness = _stiffness(system, point)
    if not system.parts.nonlinear and system.parts.floor is None:
        return stiffness, *attempt(stiffness, point, force)

    # A slope measured far from the root can be so steep that any residual looks like rounding.
    def too_lax(state: tuple[Array, ...]) -> Array:
        used, measured, _, ok, _, _, count = state
        return (count == 0) | (ok & (measured < used / 30) & (count < _RESCALINGS))

    def again(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, stiffness, _, _, point, force, count = state
        root, ok = attempt(stiffness, point, force)
        point = system.with_stiffness(stiffness).project(root)
        return stiffness, _stiffness(system, point), root, ok, point, (root - point) * stiffness, count + 1

    first = (stiffness, stiffness, point, jnp.array(False), point, force, jnp.array(0))
    used, measured, root, ok, *_ = lax.while_loop(too_lax, again, first)
    return used, root, ok & (measured >= used / 30)


class _Path(NamedTuple):
    good: Array  # the last point found on the path
    good_t: Array
    start: Array  # where the next correction begins
    t: Array
    shrink: Array
    spent: Array
    solved: Array


def _follow_path(system: System, guess: Array, origin: Array) -> tuple[Array, Array]:
    radius = jnp.maximum(largest(system.residual(origin)), largest(origin))
    origin_residual = system.residual(origin, radius)

    def residual(u: Array, t: Array) -> Array:
        return system.residual(u, radius * jnp.sqrt(t), t, origin) - t * origin_residual

    def advance(path: _Path) -> _Path:
        direct = path.spent == 0
        slope_t = jnp.where(direct, 0.0, path.good_t)
        u, ok, count = _correct(system, residual, path.start, path.t, slope_t, 0.03 * path.t * radius)
        good = jnp.where(ok, u, path.good)
        good_t = jnp.where(ok, path.t, path.good_t)
        power = jnp.where(ok, jnp.where(count <= 3, 2.0, jnp.where(count <= 5, 1.2, 1.0)), 0.4)
        shrink = jnp.where(direct, path.shrink, jnp.maximum(path.shrink**power, 1e-16))
        t = jnp.where(good_t * shrink < _PATH_END, 0.0, good_t * shrink)
        return _Path(good, good_t, good, t, shrink, path.spent + count, ok & (path.t == 0))

    def unfinished(path: _Path) -> Array:
        hopeless = (path.spent > 0) & ~jnp.isfinite(largest(origin_residual))
        return ~path.solved & ~hopeless & (path.spent < _BUDGET) & (path.shrink < 1 - 1e-9)

    first = _Path(origin, np.float64(1), guess, np.float64(0), np.float64(0.1), np.int64(0), np.False_)
    path = lax.while_loop(unfinished, advance, first)
    return path.good, path.solved


class _Newton(NamedTuple):
    u: Array
    before: Array
    value: Array
    slope_t: Array
    best: Array
    least_error: Array
    passed: Array
    overshot: Array
    stop: Array
    count: Array


def _correct(
    system: System,
    residual: Callable[[Array, Array], Array],
    u: Array,
    t: Array,
    slope_t: Array,
    slack: Array,
) -> tuple[Array, Array, Array]:
    """Newton steps towards the path at t. The first uses the slope at `slope_t`, and so predicts."""

    def step(state: _Newton) -> _Newton:
        _, slope = jax.linearize(lambda u: residual(u, state.slope_t), state.u)
        u = state.u - system.linear_solve(slope, state.value, dense.solve_once)
        if system.parts.nonlinear:  # where the slope flattens outwards, full steps can cycle
            u = jnp.where(state.overshot, (state.u + state.before) / 2, u)
        value = residual(u, t)
        error = jnp.where(jnp.isnan(jnp.sum(value)), jnp.inf, largest(value))
        size = system.magnitude(u)
        improved = error < state.least_error
        stalled = ~(error < state.least_error / 2)
        # The error in the answer is at most stiffness·residual. Rounding bounds what can be asked.
        passed = jnp.where(improved, error <= jnp.maximum(slack, system.noise * size), state.passed)
        exact = error <= jnp.maximum(slack, 4 * EPS * size)
        count = state.count + 1
        stop = (passed & (exact | stalled)) | ~jnp.isfinite(error) | (stalled & (count >= _PATIENCE))
        best = jnp.where(improved, u, state.best)
        least_error = jnp.minimum(error, state.least_error)
        overshot = (jnp.vdot(value, state.value) < 0) & stalled & (count > 1) & ~state.overshot
        return _Newton(u, state.u, value, t, best, least_error, passed, overshot, stop, count)

    no = np.False_
    first = _Newton(u, u, residual(u, t), slope_t, u, np.float64(np.inf), no, no, no, np.int64(0))
    last = lax.while_loop(lambda state: ~state.stop & (state.count < _CORRECTIONS), step, first)
    return last.best, last.passed, last.count
