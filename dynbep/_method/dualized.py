"""A level whose nonsmooth terms h(C·x) are carried by dual variables, so that no step needs an inner solver."""

from typing import NamedTuple

import jax.numpy as jnp

from .._inner.parts import Parts, Term
from .._numerics.arrays import Array, divide, norm
from .._numerics.grids import Differences
from .._numerics.krylov import power_iteration

_POWER_STEPS = 40
# Power iteration approaches a norm from below.
_MARGIN = 1.05


class Duals(NamedTuple):
    values: tuple[Array, ...]
    # Σ‖C‖², which bounds the dual step.
    square: Array


def split(parts: Parts, constrained: bool) -> tuple[Parts, tuple[tuple[Array, Term], ...]]:
    """What keeps a closed-form resolvent, and the other terms."""
    simple = [
        k
        for k, (_, term) in enumerate(parts.terms)
        if term.coordinatewise or (term.function._matrix is None and not constrained)
    ][:1]
    others = tuple(pair for k, pair in enumerate(parts.terms) if k not in simple)
    return parts.replace(terms=tuple(parts.terms[k] for k in simple)), others


def _squared_norm(term: Term, n: int) -> Array:
    if term.function._matrix is None:
        return 1.0
    if isinstance(term.function._matrix, Differences):
        return term.function._matrix.squared_norm
    return _MARGIN * norm(power_iteration(lambda v: term.pull_back(term.image(v)), n, _POWER_STEPS))


def first(terms: tuple[tuple[Array, Term], ...], n: int) -> Duals:
    return Duals(
        tuple(jnp.zeros(term.size(n)) for _, term in terms), sum(_squared_norm(term, n) for _, term in terms)
    )


def ascend(
    terms: tuple[tuple[Array, Term], ...], duals: Duals, at: Array, reach: Array
) -> tuple[Duals, Array]:
    """One step of length reach/Σ‖C‖², and the force of the new duals on x."""
    length = divide(reach, duals.square, 1.0)
    values = []
    force = 0.0
    for (weight, term), y in zip(terms, duals.values, strict=True):
        v = y / length + term.image(at)
        values.append(length * (v - term.function._outer_prox(v, weight / length, None)))
        force += term.pull_back(values[-1])
    return Duals(tuple(values), duals.square), force
