"""The passes of a run as loops of fixed shape, which a JAX transformation can take."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._base.arrays import Array, Flag, PyTree, Scalar
from .._base.outcomes import Status
from .._jax.control import choose, zeros_like_result
from . import accuracy
from .accuracy import Aim
from .flow_stepper import FlowStepper
from .hidden_growth import with_hidden_growth
from .layout import TIME, points_of
from .limits import Limits
from .loops import strong
from .passes import Check
from .reports import RUNNING, Report, Summary, code_of

# The rows and the packed `Report`.
Result = tuple[jax.Array, Array]


def rows_of(stepper: PyTree, targets: Array, loop: Callable[..., PyTree]) -> Result:
    """The rows and the report. The last row is the point reached, and others that a failed run misses are NaN."""

    def save_next(carry: PyTree, target: Array) -> tuple[PyTree, jax.Array]:
        carry = loop(
            lambda each: (each.t < target) & (each.code == RUNNING),
            lambda each: strong(stepper.advance(each)),
            carry,
        )
        row = stepper.observe(carry, jnp.minimum(target, carry.t)).packed()
        is_known = (carry.t >= target) | ~has_failed(carry.code) | (target == targets[-1])
        return carry, jnp.where(is_known, row, jnp.nan)

    carry, rows = lax.scan(save_next, strong(stepper.begin()), targets)
    return rows, stepper.report(carry, len(targets)).packed()


def has_failed(code: Scalar) -> jax.Array:
    return jnp.greater(code, code_of(Status.CONVERGED))


class Judged(NamedTuple):
    """What the passes of a flow have found. All are floats, so that each has a derivative: 0."""

    check: Check
    is_accurate: Scalar
    # Those of the steps that were kept, packed.
    limits: Array


class _Tries(NamedTuple):
    result: Result
    judged: Judged
    tries_again: Flag
    next_limits: Array
    excesses: tuple[Scalar, Scalar]


def _with_looser(stepper: FlowStepper, limits: Array, targets: Array) -> tuple[Result, Result]:
    """A pass with these limits, and the looser one. They share a loop, so as to be compiled once."""

    def one_pass(order: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Result]:
        limits, targets = order
        rows, report = rows_of(stepper.replace(limits=limits), targets, lax.while_loop)
        looser = accuracy.looser(Limits.unpacked(limits), Summary.of(report).attempts)
        return (looser.packed(), rows[:, TIME]), (rows, report)

    _, (rows, reports) = lax.scan(one_pass, (limits, targets), length=2)
    is_reached = rows[1, :, TIME] == rows[0, :, TIME]
    return (rows[0], reports[0]), (jnp.where(is_reached[:, None], rows[1], jnp.nan), reports[1])


def judged_run(stepper: FlowStepper, targets: Array, aim: Aim) -> tuple[Result, Judged]:
    """What `Passes` does on the host."""
    asked = Limits.unpacked(jnp.asarray(stepper.limits))

    @jax.jit
    def next_try(packed: Array, earlier: tuple[Scalar, Scalar]) -> tuple[_Tries, Array]:
        limits = Limits.unpacked(packed)
        result, (looser_rows, looser_report) = _with_looser(stepper, packed, targets)
        looser_rows = with_hidden_growth(stepper, limits, result[0], looser_rows)
        report = Report.unpacked(result[1], len(stepper.start))
        has_succeeded = (report.summary.t >= asked.until) | ~has_failed(report.summary.code)
        differences = points_of(jnp.abs(looser_rows - result[0]), len(stepper.start)).max(axis=0)
        judgement = accuracy.judge(aim, limits, report, Summary.of(looser_report), differences, earlier)
        judged = Judged(
            check=Check(looser_rows=looser_rows, tightening=jnp.round(asked.rtol / limits.rtol)),
            is_accurate=jnp.asarray(judgement.is_accurate, float),
            limits=limits._replace(max_steps=asked.max_steps, max_evaluations=jnp.inf).packed(),
        )
        tighter = accuracy.tighter(limits, report, judgement, asked.max_steps)
        tries_again = has_succeeded & judgement.tries_again
        return _Tries(
            result=result,
            judged=judged,
            tries_again=tries_again,
            next_limits=tighter.packed(),
            excesses=judgement.excesses,
        ), has_succeeded

    def go_on(best: _Tries) -> _Tries:
        latest, has_succeeded = next_try(best.next_limits, best.excesses)
        is_first = best.judged.check.tightening == 0
        return choose(has_succeeded | is_first, latest, best._replace(tries_again=False))

    none = strong(accuracy.NO_EXCESSES)
    nothing = zeros_like_result(lambda: next_try(asked.packed(), none)[0])
    first = nothing._replace(tries_again=jnp.asarray(True), next_limits=asked.packed(), excesses=none)
    best = lax.while_loop(lambda each: each.tries_again, go_on, first)
    return best.result, best.judged
