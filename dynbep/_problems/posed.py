"""A problem as one call sees it: read, given a start, and measured, each once."""

import functools
import hashlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._inner.parts import Parts
from .._numerics.arrays import (
    Array,
    Scalar,
    as_point,
    is_traced,
    norm,
    outside_transform,
    plain_values,
    remember,
    require_64_bits,
    under_transform,
)
from .._numerics.user_code.callables import callables_in, refreshed
from .._numerics.user_code.differences import Shape
from ..bifunctions._base import Bifunction
from . import lengths, scales
from .problems import Problem, Statement, as_start

# A level whose own length is below this share of another's is centred on the origin but for rounding.
_CENTRED = 1e-9


def pose(problem: Problem, start: Any = None, *, feasible: bool = True) -> "Posed":
    """The start is the given one, else the problem's own, else the point of the domain nearest the origin.

    Without `feasible`, the origin itself stands in for that last one, which can be costly to find.
    """
    require_64_bits()
    if under_transform() or not isinstance(problem, Problem):
        statement = Statement.of(problem)
    else:
        statement = remember(problem, "statement", lambda: Statement.of(problem))
    start = problem.start if start is None else as_start(start)
    n = _dimension(problem, start)
    # Callables and results have the shape of the start, if that is an image or a matrix.
    shapes = [each.shape for each in (start, problem.start) if each is not None and each.ndim > 1]
    shape = shapes[0] if shapes else (n,)
    if start is not None:
        start = as_point(start.ravel() if start.ndim > 1 else start, "start", n)
    statement = _read(statement, shape)
    if start is None:
        start = _nearest_origin(statement, n) if feasible else np.zeros(n)
    return Posed(statement, start, shape, problem)


def _dimension(problem: Problem, start: Array | None) -> int:
    if problem.dim is not None:
        return problem.dim
    if start is None or start.ndim == 0:
        raise ValueError("The data do not fix the dimension. Give `start` as a vector.")
    return start.size


def _read(statement: Statement, shape: Shape) -> Statement:
    """The statement with its users' callables traced anew, for an x of this shape."""
    if not scales.kept(statement, "callables", lambda: bool(callables_in(statement))):
        return statement
    read: dict[str, Any] = {}
    for name in ("lower", "domain", "upper"):
        try:
            read[name] = refreshed(getattr(statement, name), shape)
        except ValueError as error:
            raise ValueError(f"In `{name}`: {error}") from error
    matrix = statement.matrix
    if statement.second is None or matrix is None:
        return Statement(**read)
    return Statement(**read, second=_read(statement.second, matrix.shape[:1]), matrix=matrix)


def _nearest_origin(statement: Statement, n: int) -> Array:
    domain = statement.domain
    origin = np.zeros(n)
    if is_traced(domain):
        return domain.project(origin)
    if domain._bounds is not None:
        return np.clip(origin, *domain._bounds)
    with outside_transform():
        return remember(domain, ("start", n), lambda: np.asarray(domain.project(origin)))


def _force_at_origin(parts: Parts, n: int) -> Array:
    if is_traced(parts):
        return parts.forward(jnp.zeros(n))
    with outside_transform():
        return parts.host_constant(n)


def _row_norms(rows: Array) -> Array:
    return jnp.stack([norm(row) for row in rows]) if is_traced(rows) else np.linalg.norm(rows, axis=1)


class Posed:
    """A statement with its start. Each constant that a formula may name is computed when it is first needed."""

    def __init__(
        self, statement: Statement, start: Array, shape: Shape | None = None, problem: Any = None
    ) -> None:
        self.statement = statement
        self.start = start
        self.problem = problem
        self.shape = shape or (len(start),)

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    def with_statement(self, statement: Statement) -> "Posed":
        return self if statement is self.statement else Posed(statement, self.start, self.shape, self.problem)

    @functools.cached_property
    def plain(self) -> "Posed":
        """The same with plain numbers wherever they are known, for decisions that have no derivative."""
        if not is_traced(self.statement, self.start):
            return self
        statement = plain_values(self.statement)
        start = plain_values(self.start)
        # Such decisions are about the levels, which any start shows as well as another.
        start = np.zeros(self.dim) if start is None else start
        return Posed(statement or self.statement, start, self.shape, self.problem)

    @property
    def lower_alone(self) -> "Posed":
        return self.with_statement(Statement(self.statement.lower, self.statement.domain))

    @property
    def levels(self) -> list[Bifunction]:
        return [each for each in (self.statement.lower, self.statement.upper) if each is not None]

    @functools.cached_property
    def _pushes(self) -> Array:
        """A row for each level: minus its force at the origin, over its slope.

        They are NaN unless all levels are affine and not constant.
        """

        def compute() -> Array:
            all_parts = [scales.parts_of(level) for level in self.levels]
            if not all(parts.affine for parts in all_parts):
                return np.full((len(all_parts), 1), np.nan)
            region = scales.Region(domain=self.statement.domain, center=self.start, radius=1.0)
            slopes = [scales.lipschitz(level, region).value for level in self.levels]
            forces = [_force_at_origin(parts, self.dim) for parts in all_parts]
            xp = jnp if is_traced(slopes, forces) else np
            is_sloped = xp.asarray(slopes) > 0
            quotients = -xp.asarray(forces) / xp.where(is_sloped, xp.asarray(slopes), 1.0)[:, None]
            return xp.where(is_sloped.all(), quotients, np.nan)

        return scales.kept(self.statement, ("pushes", self.dim), compute)

    @functools.cached_property
    def _own_lengths(self) -> Array:
        return _row_norms(self._pushes)

    @functools.cached_property
    def _clipped_lengths(self) -> Array:
        """The same as far as the bounds allow. A huge cost or a far anchor that a bound holds moves nothing."""

        def compute() -> Array:
            with jax.ensure_compile_time_eval():
                constraints = self.statement.domain._constraints(self.dim)
            box = constraints.lower, constraints.upper
            xp = jnp if is_traced(self._pushes, box) else np
            return xp.minimum(self._own_lengths, _row_norms(xp.clip(self._pushes, *box)))

        return scales.kept(self.statement, ("clipped lengths", self.dim), compute)

    @property
    def scales_depend_on_start(self) -> bool:
        return self.statement.second is not None or not self._clipped_lengths.max() > 0

    @functools.cached_property
    def _extent(self) -> Scalar:
        domain = self.statement.domain
        return scales.kept(domain, ("extent", self.dim), lambda: lengths.extent(domain, self.dim))

    @functools.cached_property
    def length(self) -> Scalar:
        """About how far a run has to go, or how large x is."""
        own = self._own_lengths
        if is_traced(own):
            longest = jnp.nan_to_num(own).max()
            return jnp.where(longest > 0, longest, self._length_from_start())
        if own.max() > 0:
            return float(own.max())
        if is_traced(self.statement, self.start):
            return self._length_from_start()
        digest = hashlib.sha256(np.asarray(self.start).tobytes()).digest()
        with outside_transform():
            return scales.kept(self.statement, ("length", digest), self._length_from_start)

    def _length_from_start(self) -> Scalar:
        xp = jnp if under_transform() else np
        domain = self.statement.domain
        found = norm(self.start) if xp is jnp else np.linalg.norm(self.start)
        # A level that is centred on the origin pushes the start no further than that.
        is_centred = self._own_lengths[0] == 0
        may_push = is_traced(is_centred) or not is_centred
        for level in self.levels if may_push else ():
            distance, blocked = map(xp.asarray, lengths.reach(level, domain, self.start))
            if level is not self.statement.lower:  # a bound that only the upper level meets may well be loose
                distance = xp.where(blocked > 0, 0.0, distance)
            elif not domain._direct:
                distance = xp.where(distance > 0, distance, self._extent)
            found = xp.maximum(found, xp.where(is_centred, 0.0, distance))
        if self.statement.second is not None:
            stretch = self("A")
            pulled_back = self.second.length / xp.where(stretch > 0, stretch, np.inf)
            found = xp.maximum(found, pulled_back)
        last_resort = xp.where(self._extent > 0, self._extent, 1.0)
        found = xp.where(found > 0, found, last_resort)
        return found if is_traced(found) else float(found)

    @property
    def unit(self) -> Scalar:
        """The size of one coordinate, on the small side. Default absolute tolerances are in this unit."""
        own = self._clipped_lengths
        bounds = self.statement.domain._bounds
        xp = jnp if is_traced(own, self.length, bounds, self.start) else np
        reached = xp.maximum(own.max(), _row_norms(self.start[None])[0])
        length = xp.where(reached > 0, xp.minimum(reached, self.length), self.length)
        unit = xp.where(own > _CENTRED * length, own, length).min() / np.sqrt(self.dim)
        if bounds is None:
            return unit
        widest = xp.max(xp.subtract(bounds[1], bounds[0]))
        return xp.where((widest > 0) & (widest < unit), widest, unit)

    @functools.cached_property
    def region(self) -> scales.Region:
        return scales.Region(domain=self.statement.domain, center=self.start, radius=self.length)

    @functools.cached_property
    def upper_size(self) -> Scalar:
        return 1.0 if self.statement.upper is None else scales.size(self.statement.upper, self.region)

    @functools.cached_property
    def lipschitz(self) -> scales.Constant:
        return scales.lipschitz(self.statement.lower, self.region)

    @functools.cached_property
    def lower_size(self) -> Scalar:
        return scales.size(self.statement.lower, self.region)

    @functools.cached_property
    def forward_size(self) -> Scalar:
        """L for a method that steps forward on the smooth part alone: that part's constant, unless it is 0."""
        slope = self.lipschitz.value
        if is_traced(slope):
            return jnp.where(slope > 0, slope, self.lower_size)
        return float(slope) or self.lower_size

    def of_smooth_part(self, name: str) -> Scalar:
        """The constant of this name in a formula of such a method."""
        return self.forward_size if name == "L" else self(name)

    @functools.cached_property
    def lipschitz_type(self) -> scales.Constant:
        return scales.lipschitz_type(self.statement.lower, self.region)

    @functools.cached_property
    def modulus(self) -> Scalar:
        """The upper level's modulus of strong monotonicity where its data show one, and else its size."""
        known = 0.0 if self.statement.upper is None else scales.modulus(self.statement.upper, self.dim)
        if is_traced(known):
            return jnp.where(known > 0, known, self.upper_size)
        return known or self.upper_size

    @functools.cached_property
    def second(self) -> "Posed":
        second = self.statement.second
        matrix = self.statement.matrix
        if second is None or matrix is None:
            raise ValueError("A schedule names `C2` or `A`, which only a split problem has.")
        image = matrix.mv(self.start)
        return Posed(second, image if is_traced(image) else np.asarray(image))

    def __call__(self, name: str) -> Scalar:
        """The constant of this name in a formula."""
        plain = {"L": "lower_size", "G": "upper_size", "D": "length", "mu": "modulus"}
        if name in plain:
            return getattr(self, plain[name])
        if name == "C":
            pair = self.lipschitz_type.value, self.lower_size
            return jnp.maximum(*pair) if is_traced(pair) else max(map(float, pair))
        second = self.second
        if name == "C2":
            return second("C")
        assert self.statement.matrix is not None  # or `second` would have raised
        return scales.matrix_norm(self.statement.matrix).value
