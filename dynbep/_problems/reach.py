"""How far a level pushes a point, and how large a domain is. Both change with the units, and with nothing else.

The first is found by an exact line search along the projection arc, as in Bertsekas, "Nonlinear Programming":
the start is pushed against the operator and projected, until the operator pushes back or the domain stops it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, PyTree, Scalar, divide, namespace, norm
from .._jax.tiers import Tiered
from .._linalg.measuring import measured, positive_or, to_host
from .._operators.constraints import Constraints, Rows
from .._operators.parts import Parts
from ..bifunctions._base import Bifunction
from ..sets._base import ConvexSet

# The search starts this far below the start's size, and spans every unit that floats hold with their squares.
_NEAREST = 1e-8
_TINY = 1e-40
_FARTHEST = 1e40
# It ends near rounding level, so that the length is a smooth function of the data.
_BRACKET_WIDTH = 1e-12
# A path has come to rest on the domain's edge once a doubled push moves it by less than this share.
_AT_REST = 0.05
# For a derivative, kinks are rounded off over this share of the distance.
_ROUNDED = 1e-8


class _Probe(NamedTuple):
    """The start after a push. Its path goes on while the last two are positive."""

    distance: Array
    # How much more than `_AT_REST` the second half of the push has moved it, and how hard the operator still pushes.
    movement: Array
    force: Array


def _prober(
    parts: Parts, domain: ConvexSet, start: Array, rounding: Array | None = None
) -> Callable[[Array], _Probe]:
    """With `rounding`, each term gives the gradient of a Moreau envelope of about that width."""
    project = domain._project if domain._direct else lambda x: x
    start = project(start)
    first_force = parts(start)
    direction = divide(-first_force, norm(first_force))

    def operator(x: Array) -> Array:
        if rounding is None:
            return parts(x)
        total = parts.forward(x)
        for weight, term in parts.terms:
            stretch = norm(term.image(direction))
            stretch = jnp.where(stretch > 0, stretch, 1.0)
            step = lax.stop_gradient(weight * stretch**2 * divide(rounding, norm(first_force), 1.0))
            image = term.image(x)
            total += weight * term.pull_back(image - term.function._outer_prox(image, step, None)) / step
        return total

    def probe(push: Array) -> _Probe:
        near, far = lax.map(project, jnp.stack([start + share * push * direction for share in (0.5, 1.0)]))
        distance = norm(far - start)
        return _Probe(
            distance=distance,
            movement=norm(far - near) - _AT_REST * distance,
            force=operator(far) @ (near - far),
        )

    return probe


def _last_push(probe: Callable[[Array], _Probe], first: Array) -> tuple[Array, Scalar]:
    """A push after which the path still goes on, and one after which it does not, by bisection."""

    def search(bracket: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        low, high = bracket
        push = jnp.where(jnp.isinf(high), 8 * low, jnp.sqrt(low * high))
        found = probe(push)
        goes_on = (found.movement > 0) & (found.force > 0)
        return jnp.where(goes_on, push, low), jnp.where(goes_on, high, push)

    def is_wide(bracket: tuple[Array, Scalar]) -> Array:
        low, high = bracket
        return (high > low * (1 + _BRACKET_WIDTH)) & (low < _FARTHEST)

    unbounded: tuple[Array, Scalar] = first, np.inf
    return lax.while_loop(is_wide, search, unbounded)


def _first_push(start: Array) -> Array:
    return _NEAREST * norm(start) + _TINY


@jax.custom_jvp
@Tiered
def reach(bifunction: Bifunction, domain: ConvexSet, start: Array) -> tuple[Array, Array]:
    """How far the level pushes the start along its first direction, and 1 if the domain is what stops it.

    The distance is 0 where the level does not push, or never stops.
    """
    probe = _prober(bifunction._parts(), domain, start)
    first = _first_push(start)
    low, high = _last_push(probe, first)
    found = probe(jnp.minimum(high, _FARTHEST))
    distance = jnp.where(jnp.isfinite(high + found.distance) & (low > first), found.distance, 0.0)
    return distance, 1.0 - (found.movement > 0)


@reach.defjvp
def _reach_derivative(
    primals: tuple[Bifunction, ConvexSet, Array], tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """By the implicit function theorem, on the condition that ended the search."""
    distance, blocked = reach(*primals)
    has_distance = distance > 0
    rounding = _ROUNDED * lax.stop_gradient(jnp.where(has_distance, distance, 1.0))

    def probe_of(bifunction: Bifunction, domain: ConvexSet, start: Array) -> Callable[[Array], _Probe]:
        return _prober(bifunction._parts(), domain, start, rounding)

    def ending(push: Array, *data: PyTree) -> tuple[Array, Array]:
        found = probe_of(*data)(push)
        return found.distance, jnp.where(blocked > 0, found.movement, found.force)

    fixed = lax.stop_gradient(primals)
    push = jnp.where(has_distance, _last_push(probe_of(*fixed), _first_push(fixed[2]))[0], 0.0)
    _, (distance_per_push, condition_per_push) = jax.jvp(lambda push: ending(push, *primals), (push,), (1.0,))
    _, (distance_change, condition_change) = jax.jvp(lambda *data: ending(push, *data), primals, tangents)
    change = distance_change - condition_change * divide(distance_per_push, condition_per_push)
    return (distance, blocked), (jnp.where(has_distance, change, 0.0), jnp.zeros_like(blocked))


def _distances_of(rows: tuple[Rows, ...], n: int) -> list[Scalar]:
    """From the origin to each row's plane, or 0 for a row of zeros."""

    def on_host() -> list[Scalar]:
        own = Constraints(rows=rows).host_rows(n)
        return [np.abs(own.bounds[own.norms > 0]) / own.norms[own.norms > 0]]

    def traced(block: Rows) -> Scalar:
        norms = jax.vmap(lambda unit: norm(block.matrix.rmv(unit)))(jnp.eye(block.matrix.shape[0]))
        return divide(jnp.abs(block.bound), norms)

    return measured(rows, on_host=on_host, traced=lambda: list(map(traced, rows))) if rows else []


def _median_size(pieces: list[Scalar]) -> Array:
    """The lower median of the sizes of the entries that are finite and not zero, or 0."""
    xp = namespace(*map(to_host, pieces))
    sizes = xp.abs(xp.concatenate([xp.zeros(1), *map(xp.ravel, pieces)]))
    counts = (sizes > 0) & xp.isfinite(sizes)
    middle = xp.sort(xp.where(counts, sizes, np.inf))[(counts.sum() - 1) // 2]
    return xp.where(counts.any(), middle, 0.0)


def extent(domain: ConvexSet, n: int) -> Scalar:
    """A typical distance of the domain's edges from the origin, or 0. Bounds count last, since many are loose."""
    with jax.ensure_compile_time_eval():
        constraints = domain._constraints(n)
    radii = [piece.region._ball[1] for piece in constraints.curved if piece.region._ball is not None]
    of_edges = _median_size([*_distances_of(constraints.rows, n), *radii])
    return positive_or(of_edges, lambda: np.sqrt(n) * _median_size([constraints.lower, constraints.upper]))
