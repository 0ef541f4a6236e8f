"""Resolvents, by the fastest exact route that the operator and the domain allow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import separable, spectra
from .._numerics.arrays import DENSE_LIMIT, Array, is_traced, remember
from .._outcomes import SolverError
from . import newton
from .parts import Parts
from .system import System


class Resolved(NamedTuple):
    """A resolvent's value. Compilation drops whichever fields the caller does not read."""

    point: Array
    # point − x, formed without cancellation where the route allows.
    move: Array
    # The element of N_K(point) in the optimality condition.
    normal: Array
    ok: Array = True
    warm: newton.WarmStart | None = None


def resolve(
    parts: Parts, domain: Any, x: Array, step: Array, push: Array = 0.0, warm: newton.WarmStart | None = None
) -> Resolved:
    """The resolvent of step·parts on `domain`, at x + push."""
    parts = parts.scaled(step)
    if not parts.nonlinear:
        closed = (
            _linear_solve(parts, domain, x, push) if parts.linear else _closed_form(parts, domain, x, push)
        )
        if closed is not None:
            return closed
    system, root, ok, warm = newton.solve(System.of(parts, domain, x, push), warm)
    point = system.project(root)[: len(x)] + jnp.where(ok, 0.0, jnp.nan)
    return Resolved(point, point - x, system.normal(root), ok, warm)


def _closed_form(parts: Parts, domain: Any, x: Array, push: Array) -> Resolved | None:
    curvature = 0.0 if parts.diagonal is None else parts.diagonal
    shrink = 1 / (1 + curvature)
    pushed = push if parts.offset is None else push - parts.offset
    target, shift = shrink * (x + pushed), shrink * (pushed - curvature * x)
    bounds = domain._bounds
    if parts.terms:
        (weight, term), *others = parts.terms
        if others or term.function._matrix is not None or not term.function._direct:
            return None
        if term.coordinatewise and bounds is not None:
            free = term.function._outer_prox(target, shrink * weight, None)
            point = separable.clip(free, *bounds)
            force = (target - point) / shrink - weight * term.gradient(point)
            return Resolved(point, point - x, jnp.where(free == point, 0.0, force))
        if not (parts.isotropic and domain._whole_space):
            return None
        point = term.function._outer_prox(target, shrink * weight, None)
        return Resolved(point, point - x, jnp.zeros_like(point))
    if bounds is not None:
        point = separable.clip(target, *bounds)
        return Resolved(point, separable.clip(shift, bounds[0] - x, bounds[1] - x), (target - point) / shrink)
    if domain._direct and parts.isotropic:
        point = domain._project(target)
        return Resolved(point, shift + (point - target), (target - point) / shrink)
    return None


def _linear_solve(parts: Parts, domain: Any, x: Array, push: Array) -> Resolved | None:
    if parts.decomposed is None or not (parts.affine and parts.isotropic and domain._whole_space):
        return None
    weight, decomposition = parts.decomposed
    shift = 1.0 if parts.diagonal is None else 1 + parts.diagonal
    move = decomposition.solve(shift, weight, push - parts.forward(x))
    return Resolved(x + move, move, jnp.zeros_like(move))


def decompose(owner: Any, domain: Any) -> spectra.Decomposition | None:
    """The decomposition that `resolve` can use for this function or bifunction, made once."""
    if not domain._whole_space or is_traced(owner):
        return None

    def compute() -> spectra.Decomposition | None:
        parts = owner._parts()
        if not (parts.linear and parts.affine and parts.isotropic) or owner.dim > DENSE_LIMIT:
            return None
        matrix = spectra.to_dense(Parts(linear=parts.linear).host_matrix(owner.dim))
        return spectra.Decomposition.of(matrix, all(term.symmetric for _, term in parts.linear))

    with jax.ensure_compile_time_eval():
        return remember(owner, "decomposition", compute)


def with_decomposition(parts: Parts, decomposition: spectra.Decomposition | None) -> Parts:
    return parts if decomposition is None else parts.replace(decomposed=(1.0, decomposition))


def checked(point: Array, what: str) -> Array:
    """Raise if an inner solve failed. Under a trace its NaN is the report."""
    if not is_traced(point) and np.isnan(point).any():
        raise SolverError(
            f"The inner solver for this {what} did not pass its residual test. Check that the operator is "
            "monotone, continuous and finite on the domain, and that the domain is not empty."
        )
    return point
