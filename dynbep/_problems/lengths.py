"""The length on which a problem's unknowns move. It changes with their units, and with nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import Array, divide, is_traced, norm
from ..bifunctions._base import Bifunction
from ..sets._base import ConvexSet

# The search starts this far below the start's size, and spans every unit that floats hold with their squares.
_NEAREST, _TINY, _FARTHEST = 1e-8, 1e-40, 1e40
# A path has come to rest on the domain's edge once a doubled push moves it by less than this share.
_AT_REST = 0.05


@jax.jit
def reach(bifunction: Bifunction, domain: ConvexSet, start: Array) -> tuple[Array, Array]:
    """How far the level pushes the start along its first direction, and whether the domain is what stops it.

    It is 0 where the level does not push, or never stops.
    """
    bifunction, domain, start = lax.stop_gradient((bifunction, domain, start))
    operator = bifunction._parts()
    project = domain._project if domain._direct else lambda x: x
    start = project(start)
    force = operator(start)
    direction = divide(-force, norm(force))

    def probe(s: Array) -> tuple[Array, Array, Array]:
        near, far = lax.map(project, start + s * jnp.array([[0.5], [1.0]]) * direction)
        distance = norm(far - start)
        return distance, norm(far - near) > _AT_REST * distance, operator(far) @ (far - near) < 0

    def search(state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = state
        s = jnp.where(jnp.isinf(high), 8 * low, jnp.sqrt(low * high))
        _, moving, pushed = probe(s)
        return jnp.where(moving & pushed, s, low), jnp.where(moving & pushed, high, s)

    first = _NEAREST * norm(start) + _TINY
    low, high = lax.while_loop(
        lambda state: (state[1] > state[0] * (1 + 1e-12)) & (state[0] < _FARTHEST), search, (first, np.inf)
    )
    distance, moving, _ = probe(jnp.minimum(high, _FARTHEST))
    return jnp.where(jnp.isfinite(high + distance) & (low > first), distance, 0.0), ~moving


def extent(domain: ConvexSet, n: int) -> float:
    """A typical distance of the domain's edges from the origin, or 0. Bounds count last, since many are loose."""
    if is_traced(domain):
        return 0.0
    with jax.ensure_compile_time_eval():
        constraints = domain._constraints(n)
    rows = [np.zeros(0)]
    for block in constraints.rows:
        matrix, bounds = block.host(n)
        norms = np.sqrt(matrix.multiply(matrix).sum(axis=1))
        rows.append(np.abs(bounds[norms > 0]) / norms[norms > 0])
    rows += [
        np.ravel(piece.region._ball[1]) for piece in constraints.curved if piece.region._ball is not None
    ]
    bounds = np.sqrt(n) * np.abs(np.r_[np.ravel(constraints.lower), np.ravel(constraints.upper)])
    for sizes in (np.concatenate(rows), bounds):
        if len(sizes := sizes[(sizes > 0) & np.isfinite(sizes)]):
            return float(np.quantile(sizes, 0.5, method="lower"))
    return 0.0
