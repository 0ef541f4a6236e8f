"""A level whose nonsmooth terms h(C·x) are carried by dual variables, so that no step needs an inner solver.

See Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications to imaging".
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._base.arrays import Array, Scalar, divide, norm
from .._linalg.grids import Differences
from .._linalg.krylov import power_iteration
from .._operators.parts import Parts, Term

_POWER_STEPS = 40
# Power iteration approaches a norm from below.
_MARGIN = 1.05


class Duals(NamedTuple):
    values: tuple[Array, ...]
    # Σ‖C‖², which bounds the dual step.
    square: Scalar


def split(parts: Parts, constrained: bool) -> tuple[Parts, tuple[tuple[Scalar, Term], ...]]:
    """What keeps a closed-form resolvent, and the other terms."""
    simple = [
        k
        for k, (_, term) in enumerate(parts.terms)
        if term.coordinatewise or (term.function._matrix is None and not constrained)
    ][:1]
    others = tuple(pair for k, pair in enumerate(parts.terms) if k not in simple)
    return parts.replace(terms=tuple(parts.terms[k] for k in simple)), others


def _squared_norm(term: Term, n: int) -> Scalar:
    if term.function._matrix is None:
        return 1.0
    if isinstance(term.function._matrix, Differences):
        return term.function._matrix.squared_norm
    return _MARGIN * norm(power_iteration(lambda v: term.pull_back(term.image(v)), n, _POWER_STEPS))


def first(terms: tuple[tuple[Scalar, Term], ...], n: int) -> Duals:
    return Duals(
        values=tuple(jnp.zeros(term.size(n)) for _, term in terms),
        square=sum(_squared_norm(term, n) for _, term in terms),
    )


def ascend(
    terms: tuple[tuple[Scalar, Term], ...], duals: Duals, at: Array, reach: Scalar
) -> tuple[Duals, Scalar]:
    """One step of length reach/Σ‖C‖², and the force of the new duals on x."""
    length = divide(reach, duals.square, 1.0)
    values = []
    force: Scalar = 0.0
    for (weight, term), y in zip(terms, duals.values, strict=True):
        v = y / length + term.image(at)
        values.append(length * (v - term.function._outer_prox(v, weight / length, None)))
        force += term.pull_back(values[-1])
    return duals._replace(values=tuple(values)), force
