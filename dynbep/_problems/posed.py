"""A problem as one call sees it: read, given a start, and measured, each once."""

import functools
import math
from typing import Any

import numpy as np

from .._base.arguments import as_point, require, require_64_bits
from .._base.arrays import Array, ArrayLike, Scalar, namespace, remember
from .._jax.callables import callables_in, refreshed
from .._jax.differences import Shape
from .._jax.tracing import plain_values
from .._linalg.measuring import kept, measured, positive_or, to_host
from . import scales
from .lengths import Lengths
from .problems import Problem, Statement, as_start
from .slow_directions import slope_along_solutions


def pose(problem: Problem, start: ArrayLike | None = None, *, feasible: bool = True) -> "Posed":
    """The start is the given one, else the problem's own, else the point of the domain nearest the origin.

    Without `feasible`, the origin itself stands in for that last one, which can be costly to find.
    """
    require_64_bits()
    require(problem, Problem, "problem", "a BilevelProblem, EquilibriumProblem or SplitProblem")
    statement = kept(problem, "statement", lambda: Statement.of(problem))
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
    if not kept(statement, "callables", lambda: bool(callables_in(statement))):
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

    def on_host() -> Array:
        if domain._bounds is not None:
            return np.clip(origin, *domain._bounds)
        return remember(domain, ("start", n), lambda: np.asarray(domain.project(origin)))

    return measured(domain, on_host=on_host, traced=lambda: domain.project(origin))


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

    def with_sampled_slope(self, slope: float) -> "Posed":
        """With a Lipschitz constant of the lower level that a run has found, in the place of the one sampled here."""
        raised = Posed(self.statement, self.start, self.shape, self.problem)
        raised.lower_size = max(float(self.lower_size), slope)
        raised.lipschitz = scales.Constant(slope, "sampled")
        return raised

    @functools.cached_property
    def plain(self) -> "Posed":
        """The same with plain numbers wherever they are known, for decisions that have no derivative."""
        statement = plain_values(self.statement)
        start = plain_values(self.start)
        if statement is self.statement and start is self.start:
            return self
        # Such decisions are about the levels, which any start shows as well as another.
        start = np.zeros(self.dim) if start is None else start
        return Posed(statement or self.statement, start, self.shape, self.problem)

    @property
    def lower_alone(self) -> "Posed":
        return self.with_statement(Statement(self.statement.lower, self.statement.domain))

    @functools.cached_property
    def lengths(self) -> Lengths:
        pulled_back = None if self.statement.second is None else self._second_length
        return Lengths(self.statement, self.start, pulled_back)

    def _second_length(self) -> Scalar:
        """The length of a split problem's second half, in the units of x."""
        return self.second.length / positive_or(self.constant("A"), lambda: np.inf)

    @property
    def length(self) -> Scalar:
        return self.lengths.length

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
        return positive_or(self.lipschitz.value, lambda: self.lower_size)

    def of_smooth_part(self, name: str) -> Scalar:
        """The constant of this name in a formula of such a method."""
        return self.forward_size if name == "L" else self.constant(name)

    @functools.cached_property
    def lipschitz_type(self) -> scales.Constant:
        return scales.lipschitz_type(self.statement.lower, self.region)

    @functools.cached_property
    def modulus(self) -> Scalar:
        """The upper level's modulus of strong monotonicity where its data show one, and else its size."""
        known = 0.0 if self.statement.upper is None else scales.modulus(self.statement.upper, self.dim)
        return positive_or(known, lambda: self.upper_size)

    @functools.cached_property
    def selecting_slope(self) -> Scalar:
        if not all(scales.parts_of(level).affine for level in self.statement.levels):
            return self.upper_size
        return slope_along_solutions(self.statement, self.dim, self.lower_size, self.upper_size)

    @functools.cached_property
    def second(self) -> "Posed":
        second = self.statement.second
        matrix = self.statement.matrix
        if second is None or matrix is None:
            raise ValueError("A schedule names `C2` or `A`, which only a split problem has.")
        return Posed(second, to_host(matrix.mv(self.start)))

    def constant(self, name: str) -> Scalar:
        """The constant of this name in a formula."""
        plain = {"L": "lower_size", "G": "upper_size", "D": "length", "mu": "modulus", "S": "selecting_slope"}
        if name in plain:
            return getattr(self, plain[name])
        if name == "C":
            pair = to_host(self.lipschitz_type.value), self.lower_size
            return to_host(namespace(*pair).maximum(*pair))
        second = self.second
        if name == "C2":
            return second.constant("C")
        assert self.statement.matrix is not None  # or `second` would have raised
        return scales.matrix_norm(self.statement.matrix).value
