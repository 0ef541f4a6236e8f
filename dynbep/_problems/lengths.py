"""The lengths on which a problem's unknowns move, from which default steps and tolerances take their units."""

import functools
import hashlib
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, Scalar, namespace, norm, remember
from .._linalg.measuring import kept, measured, positive_or, to_host
from .._operators.parts import Parts
from . import scales
from .problems import Statement
from .reach import extent, reach

# A level whose own length is below this share of another's is centred on the origin but for rounding.
_CENTRED = 1e-9


def _row_norms(rows: Array) -> Array:
    return np.linalg.norm(rows, axis=1) if namespace(rows) is np else jax.vmap(norm)(rows)


class Lengths:
    """Each is computed when it is first needed. `pulled_back` gives the length of a split problem's second half."""

    def __init__(self, statement: Statement, start: Array, pulled_back: Callable[[], Scalar] | None) -> None:
        self.statement = statement
        self.start = start
        self.dim = len(start)
        self._pulled_back = pulled_back

    @functools.cached_property
    def _pushes(self) -> Array:
        """A row for each level: minus its force at the origin, over its slope.

        They are NaN unless all levels are affine and not constant.
        """

        def compute() -> Array:
            all_parts = [scales.parts_of(level) for level in self.statement.levels]
            if not all(parts.affine for parts in all_parts):
                return np.full((len(all_parts), 1), np.nan)
            region = scales.Region(domain=self.statement.domain, center=self.start, radius=1.0)
            slopes = [to_host(scales.lipschitz(level, region).value) for level in self.statement.levels]
            forces = [self._force_at_origin(parts) for parts in all_parts]
            xp = namespace(*slopes, *forces)
            is_sloped = xp.asarray(slopes) > 0
            quotients = -xp.asarray(forces) / xp.where(is_sloped, xp.asarray(slopes), 1.0)[:, None]
            return xp.where(is_sloped.all(), quotients, np.nan)

        return kept(self.statement, ("pushes", self.dim), compute)

    def _force_at_origin(self, parts: Parts) -> Array:
        n = self.dim
        return measured(
            parts, on_host=lambda: parts.host_constant(n), traced=lambda: parts.forward(jnp.zeros(n))
        )

    @functools.cached_property
    def _own_lengths(self) -> Array:
        return _row_norms(self._pushes)

    @functools.cached_property
    def _clipped_lengths(self) -> Array:
        """The same as far as the bounds allow. A huge cost or a far anchor that a bound holds moves nothing."""

        def compute() -> Array:
            with jax.ensure_compile_time_eval():
                constraints = self.statement.domain._constraints(self.dim)
            box = to_host(constraints.lower), to_host(constraints.upper)
            xp = namespace(self._pushes, *box)
            return xp.minimum(self._own_lengths, _row_norms(xp.clip(self._pushes, *box)))

        return kept(self.statement, ("clipped lengths", self.dim), compute)

    @property
    def depend_on_start(self) -> bool:
        return self.statement.second is not None or not self._clipped_lengths.max() > 0

    @functools.cached_property
    def _extent(self) -> Scalar:
        domain = self.statement.domain
        return kept(domain, ("extent", self.dim), lambda: extent(domain, self.dim))

    @functools.cached_property
    def length(self) -> Scalar:
        """About how far a run has to go, or how large x is."""
        own = self._own_lengths
        return positive_or(namespace(own).where(own > 0, own, 0.0).max(), self._length_from_start)

    def _length_from_start(self) -> Scalar:
        def on_host() -> Scalar:
            digest = hashlib.sha256(np.asarray(self.start).tobytes()).digest()
            return remember(self.statement, ("length", digest), lambda: self._pushed(np))

        return measured(self.statement, self.start, on_host=on_host, traced=lambda: self._pushed(jnp))

    def _pushed(self, xp: ModuleType) -> Scalar:
        domain = self.statement.domain
        found = _row_norms(xp.asarray(self.start)[None])[0]
        # A level that is centred on the origin pushes the start no further than that.
        is_centred = self._own_lengths[0] == 0
        may_push = namespace(is_centred) is jnp or not is_centred
        for level in self.statement.levels if may_push else ():
            distance, blocked = map(xp.asarray, reach(level, domain, self.start))
            if level is not self.statement.lower:  # a bound that only the upper level meets may well be loose
                distance = xp.where(blocked > 0, 0.0, distance)
            elif not domain._direct:
                distance = xp.where(distance > 0, distance, self._extent)
            found = xp.maximum(found, xp.where(is_centred, 0.0, distance))
        if self._pulled_back is not None:
            found = xp.maximum(found, self._pulled_back())
        return positive_or(found, lambda: positive_or(self._extent, lambda: 1.0))

    @functools.cached_property
    def unit(self) -> Scalar:
        """The size of one coordinate, on the small side. Default absolute tolerances are in this unit."""
        own = self._clipped_lengths
        bounds = self.statement.domain._bounds
        xp = namespace(own, self.length, self.start, *map(to_host, bounds or ()))
        reached = xp.maximum(own.max(), _row_norms(self.start[None])[0])
        length = xp.where(reached > 0, xp.minimum(reached, self.length), self.length)
        unit = xp.where(own > _CENTRED * length, own, length).min() / np.sqrt(self.dim)
        if bounds is None:
            return unit
        widest = xp.max(xp.subtract(bounds[1], bounds[0]))
        return xp.where((widest > 0) & (widest < unit), widest, unit)
