"""The inner solver: Newton's method on a resolvent's optimality system, kept safe by a homotopy.

The unknown is a point before projection (Robinson's normal map), for the variables and for each
block of constraints. A few semismooth Newton steps from the warm start usually finish the job.
If they do not, the solver follows a path from a problem that the start solves to the real one,
along which the kinks are rounded and the operator is regularised, with adaptive steps.

See Facchinei and Pang, "Finite-Dimensional Variational Inequalities and Complementarity Problems", for normal maps,
semismooth Newton steps and smoothing, and Allgower and Georg, "Numerical Continuation Methods", for the path.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import EPS, Array, Count, Flag, Scalar, divide, largest, norm
from .._linalg import krylov
from .system import DAMPING, Linearized, System

# Newton steps in one correction: this many in any case, and more while they halve the residual.
_PATIENCE = 7
_CORRECTIONS = 20
# Those along the whole path.
_BUDGET = 3000
# The path's parameter t falls from 1, and below this it is set to 0.
_PATH_END = 1e-30
# A point before the end needs a residual of only this share of t times the problem's size.
_PATH_SLACK = 0.03
# The system is scaled and solved again if its slope at the root is this many times less than was assumed.
_TOO_STEEP = 30.0
_RESCALINGS = 40
# The damping stalls Newton's method on rows that are within its square root of being dependent. So a stall with a
# residual below this share of the problem's size is tried again with less.
_NEARLY_SOLVED = 1e-6
_LESS_DAMPING = 1e-14
# The multipliers may then grow to this many times that size.
_MOST_MULTIPLIER = 1e5


class WarmStart(NamedTuple):
    """The last solution of a similar problem. All zeros means that there is none."""

    point: Array
    force: Array
    known: Flag


# Compiled as a function of its own, so that it is traced once however many places call it.
@eqx.filter_jit
def solve(system: System, warm: WarmStart | None) -> tuple[System, Array, Flag, WarmStart]:
    """The system as it was finally scaled, its root, whether that passed the test, and a warm start.

    The root is differentiable, by the implicit function theorem.
    """
    frozen = lax.stop_gradient(system)
    point = frozen.cold_start()
    force: Array = jnp.zeros(frozen.size)
    if warm is not None:
        point = jnp.where(warm.known, warm.point, point)
        force = warm.force
    stiffness, root, ok = lax.stop_gradient(_solve_rescaling(frozen, *lax.stop_gradient((point, force))))
    system = system.with_stiffness(stiffness)
    at = Linearized(root)
    root = lax.custom_root(
        lambda u: system.residual(u), root, lambda _, known: known, lambda g, y: system.linear_solve(g, at, y)
    )
    point = lax.stop_gradient(system.project(root))
    force = (lax.stop_gradient(root) - point) * stiffness
    return system, root, ok, WarmStart(point=point, force=force, known=ok)


def _stiffness(system: System, point: Array) -> Array:
    """About 1 + step·L near the point. Dividing by it puts forces and distances on one scale."""
    z = point[: system.dim]
    _, product = jax.linearize(lambda z: system.parts.forward(z), z)
    slope = norm(krylov.power_iteration(product, system.dim, steps=2))
    if system.primary is not None and system.parts.floor is not None:
        # Such a term steepens towards its floor.
        slope += divide(system.primary[0], largest(z))
    return 1 + jnp.where(jnp.isfinite(slope), slope, 0.0)


class _Rescaling(NamedTuple):
    # The stiffness that the last solve assumed, and the one at its root.
    assumed: Array
    measured: Array
    root: Array
    ok: Flag
    # The start of the next solve.
    point: Array
    force: Array
    solves: Count


def _solve_rescaling(system: System, point: Array, force: Array) -> tuple[Array, Array, Flag]:
    """The stiffness that was used, the root, and whether that passed the test."""

    def attempt(stiffness: Array, point: Array, force: Array) -> tuple[Array, Flag]:
        return _follow_path(system.with_stiffness(stiffness), point + force / stiffness, point)

    stiffness = _stiffness(system, point)
    if not system.parts.nonlinear and system.parts.floor is None:
        return stiffness, *attempt(stiffness, point, force)

    # A slope measured far from the root can be so steep that any residual looks like rounding.
    def was_too_lax(last: _Rescaling) -> Flag:
        is_overrated = last.measured < last.assumed / _TOO_STEEP
        return (last.solves == 0) | (last.ok & is_overrated & (last.solves < _RESCALINGS))

    def again(last: _Rescaling) -> _Rescaling:
        root, ok = attempt(last.measured, last.point, last.force)
        point = system.with_stiffness(last.measured).project(root)
        return _Rescaling(
            assumed=last.measured,
            measured=_stiffness(system, point),
            root=root,
            ok=ok,
            point=point,
            force=(root - point) * last.measured,
            solves=last.solves + 1,
        )

    first = _Rescaling(
        assumed=stiffness, measured=stiffness, root=point, ok=False, point=point, force=force, solves=0
    )
    last = lax.while_loop(was_too_lax, again, first)
    return last.assumed, last.root, last.ok & (last.measured >= last.assumed / _TOO_STEEP)


class _Homotopy(NamedTuple):
    # The last point found on the path, and its t.
    good: Array
    good_t: Scalar
    # Where the next correction begins, and the t that it aims at.
    start: Array
    t: Scalar
    # The next t over the last good one.
    shrink: Scalar
    newton_steps: Count
    solved: Flag


def _follow_path(system: System, guess: Array, origin: Array) -> tuple[Array, Flag]:
    """First straight for t = 0 from the `guess`, and if that fails, from `origin`, which solves t = 1."""
    radius = jnp.maximum(largest(system.residual(origin)), largest(origin))
    origin_residual = system.residual(origin, radius)

    def residual(u: Array, t: Scalar, damping: Scalar = DAMPING) -> Array:
        return system.residual(u, radius * jnp.sqrt(t), t, origin, damping) - t * origin_residual

    def advance(path: _Homotopy) -> _Homotopy:
        is_direct = path.newton_steps == 0
        slope_t = jnp.where(is_direct, 0.0, path.good_t)
        found = _correct(system, residual, path.start, path.t, slope_t, radius)
        good = jnp.where(found.passed, found.best, path.good)
        good_t = jnp.where(found.passed, path.t, path.good_t)
        # In log t, the stride grows after a quick correction, and shortens after a failed one.
        boldness = jnp.where(found.steps <= 3, 2.0, jnp.where(found.steps <= 5, 1.2, 1.0))
        power = jnp.where(found.passed, boldness, 0.4)
        shrink = jnp.where(is_direct, path.shrink, jnp.maximum(path.shrink**power, 1e-16))
        return _Homotopy(
            good=good,
            good_t=good_t,
            start=good,
            t=jnp.where(good_t * shrink < _PATH_END, 0.0, good_t * shrink),
            shrink=shrink,
            newton_steps=path.newton_steps + found.steps,
            solved=found.passed & (path.t == 0),
        )

    def is_unfinished(path: _Homotopy) -> Array:
        has_no_path = (path.newton_steps > 0) & ~jnp.isfinite(largest(origin_residual))
        can_go_on = (path.newton_steps < _BUDGET) & (path.shrink < 1 - 1e-9)
        return ~(path.solved | has_no_path) & can_go_on

    first = _Homotopy(
        good=origin,
        good_t=np.float64(1),
        start=guess,
        t=np.float64(0),
        shrink=np.float64(0.1),
        newton_steps=np.array(0),
        solved=np.array(False),
    )
    path = lax.while_loop(is_unfinished, advance, first)
    return path.good, path.solved


class _Newton(NamedTuple):
    u: Array
    before: Array
    # The residual at u, and the t at which its slope is taken.
    value: Array
    slope_t: Scalar
    damping: Scalar
    # The point of least residual so far, that residual, and whether it passed the test.
    best: Array
    least_error: Scalar
    passed: Array
    overshot: Array
    is_over: Array
    steps: Array


def _correct(
    system: System,
    residual: Callable[..., Array],
    u: Array,
    t: Scalar,
    slope_t: Array,
    radius: Array,
) -> _Newton:
    """Newton steps towards the path at t. The first uses the slope at `slope_t`, and so predicts."""
    slack = _PATH_SLACK * t * radius

    def step(last: _Newton) -> _Newton:
        _, slope = jax.linearize(lambda u: residual(u, last.slope_t, last.damping), last.u)
        at = Linearized(last.u, radius * jnp.sqrt(last.slope_t), last.slope_t)
        u = last.u - system.linear_solve(slope, at, last.value, is_step=True)
        if system.parts.nonlinear:  # where the slope flattens outwards, full steps can cycle
            u = jnp.where(last.overshot, (last.u + last.before) / 2, u)
        value = residual(u, t)
        steps = last.steps + 1

        size = system.magnitude(u)
        # Without the damping, rows that conflict send their multipliers off, whose rounding would excuse anything.
        has_run_off = (last.damping < DAMPING) & (largest(u) > _MOST_MULTIPLIER * size)
        error = jnp.where(jnp.isnan(jnp.sum(value)) | has_run_off, jnp.inf, largest(value))
        has_improved = error < last.least_error
        has_stalled = ~(error < last.least_error / 2)
        # The error in the answer is at most stiffness·residual. Rounding bounds what can be asked.
        passed = jnp.where(has_improved, error <= jnp.maximum(slack, system.tolerance(u, size)), last.passed)
        is_exact = error <= jnp.maximum(slack, 4 * EPS * jnp.maximum(size, largest(u)))
        is_nearly_solved = error < _NEARLY_SOLVED * size
        may_be_damped = bool(system.blocks) & (last.damping == DAMPING) & is_nearly_solved
        is_stuck = has_stalled & ~may_be_damped
        has_succeeded = passed & (is_exact | is_stuck)
        has_failed = ~jnp.isfinite(error) | (is_stuck & (steps >= _PATIENCE))
        has_changed_sign = jnp.vdot(value, last.value) < 0
        return _Newton(
            u=u,
            before=last.u,
            value=value,
            slope_t=t,
            damping=jnp.where(has_stalled & may_be_damped, _LESS_DAMPING, last.damping),
            best=jnp.where(has_improved, u, last.best),
            least_error=jnp.minimum(error, last.least_error),
            passed=passed,
            overshot=has_changed_sign & has_stalled & (steps > 1) & ~last.overshot,
            is_over=has_succeeded | has_failed,
            steps=steps,
        )

    no = np.array(False)
    first = _Newton(
        u=u,
        before=u,
        value=residual(u, t),
        slope_t=slope_t,
        damping=np.float64(DAMPING),
        best=u,
        least_error=np.float64(np.inf),
        passed=no,
        overshot=no,
        is_over=no,
        steps=np.array(0),
    )
    return lax.while_loop(lambda last: ~last.is_over & (last.steps < _CORRECTIONS), step, first)
