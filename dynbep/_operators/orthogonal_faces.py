"""The projection on a polyhedron whose unknowns differ much in size.

Its rows are then nearly dependent, and the Gram matrix of `active_set` would square that. This is the same dual method
of Goldfarb and Idnani, with a new QR factorisation of the active rows at each step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from .._base.arrays import ROUNDING, TINY, Array, Count, Flag
from .active_set import FactoredRows
from .constraints import Constraints

# From this ratio between the sizes of two columns, the Gram matrix would lose half of the digits.
_MIXED_UNITS = 1e4
_STEPS_PER_ROW = 10


def has_mixed_units(constraints: Constraints, n: int) -> bool:
    rows = np.abs(constraints.host_rows(n).matrix.toarray())
    sizes = (rows / np.maximum(rows.max(axis=1, keepdims=True), TINY)).max(axis=0, initial=0.0)
    return bool(sizes.any() and sizes[sizes > 0].min() < 1 / _MIXED_UNITS)


class _Face(NamedTuple):
    """The active rows, which are (QR)ᵀ. They are padded to a fixed number with zeros in Q and ones in R."""

    places: Array
    is_used: Array
    Q: Array
    R: Array

    @classmethod
    def of(cls, rows: Array, active: Array) -> "_Face":
        places = jnp.argsort(-active)[: min(rows.shape)]
        is_used = active[places]
        Q, R = jnp.linalg.qr((rows[places] * is_used[:, None]).T)
        return cls(places=places, is_used=is_used, Q=Q * is_used[None], R=R + jnp.diag(1 - is_used))

    def move(self, excess: Array) -> Array:
        """The shortest that takes this excess off each active row."""
        return -self.Q @ solve_triangular(self.R, excess[self.places] * self.is_used, trans=1)

    def weights(self, vector: Array, count: int) -> Array:
        """Those of all the rows in the part of `vector` that the active ones span."""
        return jnp.zeros(count).at[self.places].set(solve_triangular(self.R, vector @ self.Q))


class _Search(NamedTuple):
    active: Array
    # The row that is on its way in, or −1, and its multiplier so far.
    entering: Count
    gained: Array
    steps: Count
    is_done: Flag
    is_solved: Flag


class OrthogonalFaces(NamedTuple):
    """It serves as a `FactoredRows` does. Its warm start is the last active rows."""

    polyhedron: FactoredRows

    def clipped(self, point: Array) -> Array:
        return self.polyhedron.clipped(point)

    @jax.jit
    def project(
        self, x: Array, active: Array | None, is_face_known: Flag = False
    ) -> tuple[Array, Flag, Array]:
        own = self.polyhedron
        active = jnp.zeros_like(own.bounds) if active is None else active
        first = _Search(
            active=active, entering=-1, gained=jnp.zeros(()), steps=0, is_done=False, is_solved=False
        )
        fixed = lax.stop_gradient(x)
        last = lax.while_loop(lambda each: ~each.is_done, lambda each: self._step(fixed, each), first)
        move = self._onto(_Face.of(own.rows, last.active), x)
        # The equalities come last, since rounding in the factors of such rows leads off them.
        return move + (own.levels - own.basis @ (x + move)) @ own.basis, last.is_solved, last.active

    def _onto(self, face: _Face, x: Array) -> Array:
        """The second move mends the rounding of the large unknowns in the small ones."""
        own = self.polyhedron
        move = face.move(own.rows @ x - own.bounds)
        return move + face.move(own.rows @ (x + move) - own.bounds)

    def _step(self, x: Array, search: _Search) -> _Search:
        rows = self.polyhedron.rows
        bounds = self.polyhedron.bounds
        face = _Face.of(rows, search.active)
        pushed = x - search.gained * rows[search.entering]
        move = self._onto(face, pushed)
        point = pushed + move
        multipliers = face.weights(-move, len(rows))
        excess = rows @ point - bounds
        rounding = ROUNDING * (jnp.abs(rows) @ (jnp.abs(x) + jnp.abs(point)) + jnp.abs(bounds))
        violation = jnp.where((search.active == 0) & (excess > rounding), excess, 0.0)
        # A warm start may hold negative multipliers. Their rows leave before any row enters.
        has_negative = (search.entering < 0) & (search.steps <= len(rows)) & (multipliers.min() < 0)
        is_solved = (search.entering < 0) & ~has_negative & ~violation.any()

        # The entering row's multiplier grows until it holds, or until another multiplier is zero.
        entering = jnp.where(search.entering < 0, jnp.argmax(violation), search.entering)
        row = rows[entering]
        shares = face.weights(row, len(rows))
        distance = jnp.linalg.norm(row - face.Q @ (row @ face.Q))
        full = jnp.where(distance > ROUNDING, excess[entering] / distance**2, np.inf)
        partial = jnp.where(shares > 0, jnp.maximum(multipliers, 0.0) / shares, np.inf)
        enters = ~has_negative & (full <= partial.min())
        changing = jnp.where(
            has_negative, jnp.argmin(multipliers), jnp.where(enters, entering, jnp.argmin(partial))
        )
        is_stuck = ~has_negative & (jnp.minimum(full, partial.min()) == np.inf)
        is_done = is_solved | is_stuck | (search.steps >= _STEPS_PER_ROW * len(rows))
        is_on_its_way = ~has_negative & ~enters
        return _Search(
            active=jnp.where(
                (jnp.arange(len(rows)) == changing) & ~is_done, 1 - search.active, search.active
            ),
            entering=jnp.where(is_on_its_way, entering, -1),
            gained=jnp.where(is_on_its_way, search.gained + partial.min(), 0.0),
            steps=search.steps + 1,
            is_done=is_done,
            is_solved=is_solved,
        )
