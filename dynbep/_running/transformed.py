"""A whole run under `jax.jit`, `jax.vmap`, `jax.grad` or `jax.jvp`.

Its value comes from the same steps as outside. Its derivative comes from a second run, whose steps also resolve
how the path changes with the data.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from .._base.arrays import Array, PyTree
from .._jax.control import reversible_while_loop
from .._jax.frozen import Data, Frozen
from .accuracy import Aim
from .flow_stepper import FlowStepper
from .loops import strong
from .reports import Summary
from .sensitivity import WithSensitivity
from .stepper import Stepper
from .traced_passes import Judged, Result, has_failed, judged_run, rows_of


def _with_limits(frozen: Frozen, data: Data, judged: Judged | None) -> Data:
    """The data of the pass that was kept."""
    return data if judged is None else frozen.thaw(data).with_limits(data, lax.stop_gradient(judged.limits))


def _for_derivative(
    frozen: Frozen, moving: tuple[bool, ...], data: Data, values: Data
) -> Stepper | WithSensitivity:
    """The stepper with these `values` in the `moving` places of its data."""

    def rebuilt(values: Data) -> PyTree:
        given = iter(values)
        stepper = frozen.thaw(
            [next(given) if flag else leaf for leaf, flag in zip(data, moving, strict=True)]
        )
        if isinstance(stepper, FlowStepper) and stepper.differentiable is not None:
            return stepper.replace(integrator=stepper.differentiable)
        return stepper

    stepper = rebuilt(values)
    return WithSensitivity(rebuilt, values) if stepper.controls_error else stepper


def _flagged(leaves: Data, flags: tuple[bool, ...]) -> Data:
    return [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]


def _second_run(
    frozen: Frozen,
    moving: tuple[bool, ...],
    data: Data,
    targets: Array,
    must_succeed: Array,
    loop: Callable[..., PyTree],
) -> Callable[[list[Array]], Result]:
    def run(values: list[Array]) -> Result:
        rows, report = rows_of(_for_derivative(frozen, moving, data, values), targets, loop)
        # Its steps are shorter, so it can fail where the first run did not. The derivative is then unknown.
        summary = Summary.of(lax.stop_gradient(report))
        is_short = summary.t < targets[-1]
        factor = jnp.where(must_succeed & is_short & has_failed(summary.code), jnp.nan, 1.0)
        return factor * rows, factor * report

    return run


@functools.partial(jax.jit, static_argnums=(0, 1))
def _push_forward(
    frozen: Frozen,
    moving: tuple[bool, ...],
    data: Data,
    targets: Array,
    must_succeed: Array,
    change: PyTree,
) -> Result:
    run = _second_run(frozen, moving, data, targets, must_succeed, lax.while_loop)
    return jax.jvp(run, (_flagged(data, moving),), (change,))[1]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _pull_back(
    frozen: Frozen,
    moving: tuple[bool, ...],
    data: Data,
    targets: Array,
    must_succeed: Array,
    weights: PyTree,
) -> list[Array]:
    run = _second_run(frozen, moving, data, targets, must_succeed, reversible_while_loop)
    return jax.vjp(run, _flagged(data, moving))[1](weights)[0]


def _with_transpose(
    forward: Callable[[PyTree], PyTree], backward: Callable[[PyTree], PyTree], change: PyTree, like: PyTree
) -> PyTree:
    """`forward(change)`, in a form that JAX transposes by `backward`. The result has the shape of `like`.

    JAX takes a linear map together with its transpose only as a linear solve. With T for `forward` and
    U = [[I, 0], [−T, I]], the symmetric system [[0, U], [Uᵀ, 0]]·(p, q) = ((change, 0), 0) has q = (change, T·change).
    The matrix itself serves for second derivatives.
    """
    add = functools.partial(jax.tree.map, jnp.add)
    subtract = functools.partial(jax.tree.map, jnp.subtract)
    nothing = jax.tree.map(jnp.zeros_like, (change, like))

    def matrix(unknown: PyTree) -> PyTree:
        (p_in, p_out), (q_in, q_out) = unknown
        return (q_in, subtract(q_out, forward(q_in))), (subtract(p_in, backward(p_out)), p_out)

    # Forwards the second half of the right side is always zero, and backwards the first.
    def solve(right: PyTree) -> PyTree:
        given_in, given_out = right[0]
        return nothing, (given_in, add(given_out, forward(given_in)))

    def solve_transposed(right: PyTree) -> PyTree:
        given_in, given_out = right[1]
        return (add(given_in, backward(given_out)), given_out), nothing

    right, unflatten = ravel_pytree(((change, nothing[1]), nothing))

    def flat(function: Callable[[PyTree], PyTree]) -> Callable[..., Array]:
        # A solver is passed the matrix before its vector, and has no use for it.
        return lambda *arguments: ravel_pytree(function(unflatten(arguments[-1])))[0]

    solution = lax.custom_linear_solve(
        flat(matrix), right, flat(solve), flat(solve_transposed), symmetric=True
    )
    return unflatten(solution)[1][1]


@functools.partial(jax.jit, static_argnums=0)
def _first_run(frozen: Frozen, data: Data, targets: Array, aim: Aim | None) -> tuple[Result, Judged | None]:
    stepper = frozen.thaw(data)
    return (
        (rows_of(stepper, targets, lax.while_loop), None)
        if aim is None
        else judged_run(stepper, targets, aim)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def whole_run(frozen: Frozen, data: Data, targets: Array, aim: Aim | None) -> tuple[Result, Judged | None]:
    """The rows and the report, differentiable in the data in both modes."""
    return _first_run(frozen, data, targets, aim)


@functools.partial(whole_run.defjvp, symbolic_zeros=True)
def _derivative(frozen: Frozen, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    data, targets, aim = primals
    result, judged = whole_run(frozen, data, targets, aim)
    data = _with_limits(frozen, data, judged)
    no_change = jax.tree.map(jnp.zeros_like, judged)
    moving = tuple(
        not isinstance(each, jax.custom_derivatives.SymbolicZero) and jnp.issubdtype(each.dtype, jnp.inexact)
        for each in tangents[0]
    )
    has_succeeded = ~has_failed(Summary.of(result[1]).code)
    fixed = frozen, moving, strong(data), targets, has_succeeded
    forward = functools.partial(_push_forward, *fixed)
    backward = functools.partial(_pull_back, *fixed)
    change = strong(_flagged(tangents[0], moving))
    try:
        jax.eval_shape(backward, result)
    except ValueError as error:
        # A method with a loop of its own has forward mode only. JAX says so again if reverse mode is asked for.
        if "Reverse-mode differentiation" not in str(error):
            raise
        return (result, judged), (forward(change), no_change)
    return (result, judged), (_with_transpose(forward, backward, change, result), no_change)


def reversible_run(
    frozen: Frozen, data: Data, targets: Array, aim: Aim | None
) -> tuple[Result, Judged | None]:
    """For a method that reads a traced value from outside itself, which no rule for derivatives can see."""
    moving = tuple(jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in data)
    judged = None
    if aim is not None:
        judged = lax.stop_gradient(judged_run(cast(FlowStepper, frozen.thaw(data)), targets, aim)[1])
        data = _with_limits(frozen, data, judged)
    try:
        stepper = _for_derivative(frozen, moving, data, _flagged(data, moving))
        return rows_of(stepper, targets, reversible_while_loop), judged
    except TypeError as error:
        if "forward-mode" not in str(error):
            raise
        raise TypeError(
            "This method reads a traced value from outside itself, so it has reverse mode only. "
            "For `jax.jvp` and `jax.jacfwd`, make that value one of its arguments."
        ) from error
