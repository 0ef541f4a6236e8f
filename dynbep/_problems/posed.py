"""A problem as one call sees it: read, given a start, and measured, each once."""

import functools
import hashlib
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import (
    Array,
    as_point,
    is_traced,
    namespace,
    remember,
    require_64_bits,
    under_transform,
)
from .._numerics.user_code.callables import callables_in, refreshed
from .._numerics.user_code.differences import Shape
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
    if problem.dim is None and (start is None or start.ndim == 0):
        raise ValueError("The data do not fix the dimension. Give `start` as a vector.")
    n = problem.dim or start.size
    shape = next((each.shape for each in (start, problem.start) if np.ndim(each) > 1), (n,))
    if start is not None:
        start = as_point(start.ravel() if start.ndim > 1 else start, "start", n)
    statement = _read(statement, shape)
    if start is None:
        start = _nearest_origin(statement, n) if feasible else np.zeros(n)
    return Posed(statement, start, shape, problem)


def _read(statement: Statement, shape: Shape) -> Statement:
    if not _kept(statement, "callables", lambda: bool(callables_in(statement))):
        return statement
    read = {}
    for name in ("lower", "domain", "upper"):
        try:
            read[name] = refreshed(getattr(statement, name), shape)
        except ValueError as error:
            raise ValueError(f"In `{name}`: {error}") from error
    matrix = statement.matrix
    second = statement.second and matrix and _read(statement.second, matrix.shape[:1])
    return Statement(**read, second=cast(Statement | None, second), matrix=matrix)


def _kept(owner: Any, key: Any, compute: Any) -> Any:
    return compute() if under_transform() else remember(owner, key, compute)


def _nearest_origin(statement: Statement, n: int) -> Array:
    domain, origin = statement.domain, np.zeros(n)
    if under_transform():
        return domain.project(origin)
    if domain._bounds is not None:
        return np.clip(origin, *domain._bounds)
    return remember(domain, ("start", n), lambda: np.asarray(domain.project(origin)))


class Posed:
    """A statement with its start. Each constant that a formula may name is computed when it is first needed."""

    def __init__(
        self, statement: Statement, start: Array, shape: Shape | None = None, problem: Any = None
    ) -> None:
        self.statement, self.start, self.problem = statement, start, problem
        self.shape = shape or (len(start),)

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    def with_statement(self, statement: Statement) -> "Posed":
        return self if statement is self.statement else Posed(statement, self.start, self.shape, self.problem)

    @property
    def lower_alone(self) -> "Posed":
        return self.with_statement(Statement(self.statement.lower, self.statement.domain))

    @property
    def _levels(self) -> list[Any]:
        return [each for each in (self.statement.lower, self.statement.upper) if each is not None]

    @functools.cached_property
    def _own_lengths(self) -> list[Array] | None:
        """Force at the origin over slope, if each level is affine and not constant. The start plays no part."""

        def compute() -> list[Array] | None:
            found = []
            for level in self._levels:
                parts = scales.parts_of(level)
                if not parts.affine or is_traced(parts):
                    return None
                slope = scales.lipschitz(level, scales.Region(self.statement.domain, self.start, 1.0)).value
                if is_traced(slope) or not slope > 0:
                    return None
                with jax.ensure_compile_time_eval():
                    found.append(float(np.linalg.norm(parts.host_constant(self.dim)) / slope))
            return found

        return _kept(self.statement, ("lengths", self.dim), compute)

    @property
    def scales_depend_on_start(self) -> bool:
        return self.statement.second is not None or not any(self._own_lengths or ())

    @functools.cached_property
    def _extent(self) -> float:
        return _kept(
            self.statement.domain,
            ("extent", self.dim),
            lambda: lengths.extent(self.statement.domain, self.dim),
        )

    @functools.cached_property
    def length(self) -> Array:
        """About how far a run has to go, or how large x is."""
        if any(self._own_lengths or ()):
            return max(self._own_lengths or ())
        if under_transform():
            return self._length_from_start()
        digest = hashlib.sha256(np.asarray(self.start).tobytes()).digest()
        return _kept(self.statement, ("length", digest), self._length_from_start)

    def _length_from_start(self) -> Array:
        xp, domain = jnp if under_transform() else np, self.statement.domain
        found, last_resort = xp.sqrt(xp.sum(jax.lax.stop_gradient(self.start) ** 2)), self._extent or 1.0
        for level in self._levels if self._own_lengths is None else ():
            distance, blocked = map(xp.asarray, lengths.reach(level, domain, self.start))
            if level is not self.statement.lower:  # a bound that only the upper level meets may well be loose
                distance = xp.where(blocked, 0.0, distance)
            elif not domain._direct:
                distance = xp.where(distance > 0, distance, self._extent)
            found = xp.maximum(found, distance)
        if self.statement.second is not None:
            found = xp.maximum(
                found, xp.where(self("A") > 0, self.second.length / xp.maximum(self("A"), 1e-300), 0.0)
            )
        found = xp.where(found > 0, found, last_resort)
        return found if is_traced(found) else float(found)

    @property
    def unit(self) -> Array:
        """The size of one coordinate, on the small side. Default absolute tolerances are in this unit."""
        own = [each for each in self._own_lengths or () if each > _CENTRED * self.length] or [self.length]
        length = namespace(*own).min(namespace(*own).asarray(own))
        bounds = self.statement.domain._bounds
        if bounds is not None and not is_traced(bounds):
            widest = np.max(np.subtract(bounds[1], bounds[0])) or np.inf
            return namespace(length).minimum(length / np.sqrt(self.dim), widest)
        return length / np.sqrt(self.dim)

    @functools.cached_property
    def region(self) -> scales.Region:
        return scales.Region(self.statement.domain, self.start, self.length)

    @functools.cached_property
    def upper_size(self) -> Array:
        return 1.0 if self.statement.upper is None else scales.size(self.statement.upper, self.region)

    @functools.cached_property
    def lipschitz(self) -> scales.Constant:
        return scales.lipschitz(self.statement.lower, self.region)

    @functools.cached_property
    def lower_size(self) -> Array:
        return scales.size(self.statement.lower, self.region)

    @functools.cached_property
    def lipschitz_type(self) -> scales.Constant:
        return scales.lipschitz_type(self.statement.lower, self.region)

    @functools.cached_property
    def modulus(self) -> Array:
        """The upper level's modulus of strong monotonicity where its data show one, and else its size."""
        known = 0.0 if self.statement.upper is None else scales.modulus(self.statement.upper, self.dim)
        return known or self.upper_size

    @functools.cached_property
    def second(self) -> "Posed":
        second, matrix = self.statement.second, self.statement.matrix
        if second is None or matrix is None:
            raise ValueError("A schedule names `C2` or `A`, which only a split problem has.")
        image = matrix.mv(self.start)
        return Posed(second, image if is_traced(image) else np.asarray(image))

    def __call__(self, name: str) -> Array:
        """The constant of this name in a formula."""
        plain = {"L": "lower_size", "G": "upper_size", "D": "length", "mu": "modulus"}
        if name in plain:
            return getattr(self, plain[name])
        if name == "C":
            pair = self.lipschitz_type.value, self.lower_size
            return jnp.maximum(*pair) if is_traced(pair) else max(map(float, pair))
        second = self.second
        return second("C") if name == "C2" else scales.matrix_norm(self.statement.matrix).value  # type: ignore[arg-type]
