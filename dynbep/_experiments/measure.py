"""Quantities along a trajectory, and the answer that they are measured from."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._checks.facts import Facts
from .._numerics.arrays import EPS, Array, as_point, flattened, require
from .._numerics.disk_cache import cached_on_disk
from .._problems.posed import Posed, pose
from .._problems.problems import Problem, Statement
from .._problems.residuals import lower_residual
from .._problems.structure import Structure
from .._running.trajectory import Trajectory
from .._solving.solution import Solution
from .._solving.solve import solve_posed
from ..bifunctions import Bifunction, Potential
from ..functions._callables import line_integral
from .bound.recursion import error_bound

QUANTITIES = ("error", "lower_residual", "lower_value", "upper_value", "speed", "error_bound")
# Points go through compiled code in blocks of at most this many rows and entries, so that one size serves all runs.
_ROWS, _ENTRIES = 208, 1_000_000


def _in_blocks(function: Callable[[np.ndarray], Array], points: np.ndarray) -> np.ndarray:
    size = int(np.clip(_ENTRIES // points.shape[1], 1, _ROWS))
    blocks = np.resize(points, (-(-len(points) // size), size, points.shape[1]))
    return np.concatenate([np.asarray(function(each)) for each in blocks])[: len(points)]


@jax.jit
def _residuals(statement: Statement, size: Array, second_size: Array, points: Array) -> Array:
    return jax.lax.map(lambda x: lower_residual(statement, x, size, second_size), points)


@functools.partial(jax.jit, static_argnums=0)
def _values(relative: bool, level: Bifunction, base: Array, points: Array) -> Array:
    """A potential's values, or their rise from `base`. A term given by its gradient is integrated from there."""

    def of(term: Any, x: Array) -> Array:
        if not isinstance(term, Potential):
            return line_integral(term._parts(), base, x)
        return term.function._rise(base, x) if relative else term.function._value(x)

    return jax.lax.map(lambda x: sum(weight * of(term, x) for weight, term in level._terms()), points)


class Yardstick:
    """Measures runs of one problem from one start. Errors are relative, unless the answer is 0."""

    def __init__(self, posed: Posed, answer: Any = None) -> None:
        self.posed = posed
        self._given = None if answer is None else as_point(flattened(answer), "answer", posed.dim)

    @functools.cached_property
    def solution(self) -> Solution:
        """With no upper level, the solution nearest the start; of a split problem, that of least norm."""
        posed = self.posed
        return solve_posed(posed, 0 * posed.start if posed.statement.second else posed.start)

    @property
    def answer(self) -> np.ndarray | None:
        if self._given is not None:
            return self._given
        return self.solution.x.ravel() if self.solution._usable else None

    @property
    def is_relative(self) -> bool:
        return self.answer is not None and bool(np.linalg.norm(self.answer) > 1e4 * EPS * self.posed.length)

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.answer)) if self.answer is not None and self.is_relative else 1.0

    @property
    def floor(self) -> float:
        """Errors below this are those of rounding, or of the answer itself."""
        if not self.is_relative:
            return 0.0
        return 10 * max(EPS, 0.0 if self._given is not None else self.solution.error_estimate)

    @property
    def notes(self) -> list[str]:
        if self._given is not None:
            return []
        if not self.solution.status.ok:
            return [
                f"{'There is no reference answer' if self.answer is None else 'The reference is rough'}. "
                f"{self.solution.message}"
            ]
        if self.posed.statement.upper is not None:
            return []
        which = "of least norm" if self.posed.statement.second else "nearest the start"
        return [
            f"The reference is the solution {which}. A method may rightly reach another: see its residual."
        ]

    def errors(self, points: np.ndarray) -> np.ndarray:
        points = np.reshape(points, (-1, self.posed.dim))
        if self.answer is None:
            return np.full(len(points), np.nan)
        return np.linalg.norm(points - self.answer, axis=1) / self.length

    def error_bounds(self, trajectory: Trajectory) -> np.ndarray:
        if self.answer is None or self.posed.statement.upper is None:
            return np.full(len(trajectory.t), np.nan)
        facts = Facts(self.posed, discrete=trajectory.kind == "scheme", solution=self.solution)
        return error_bound(facts, trajectory, self.answer) / self.length

    def _value(self, which: str, points: np.ndarray) -> np.ndarray:
        level, structure = (getattr(each, which) for each in (self.posed.statement, Structure(self.posed)))
        if level is None or not structure.potential:
            raise ValueError(
                f'"{which}_value" needs a {which} level that is a potential. '
                'Measure "lower_residual" or "error" instead.'
            )
        base: Any = np.zeros(self.posed.dim)
        if which == "lower":
            lowest = solve_posed(self.posed.lower_alone, self.posed.start) if self.answer is None else None
            if lowest is not None and not lowest._usable:
                raise ValueError(
                    f'"lower_value" needs the lower level\'s minimum, which was not found. {lowest.message}'
                )
            base = self.answer if lowest is None else lowest.x.ravel()
        return _in_blocks(functools.partial(_values, which == "lower", level, base), points)

    def measure(self, trajectory: Trajectory, quantity: Any) -> np.ndarray:
        if callable(quantity):
            values = np.array([quantity(x) for x in trajectory.x], dtype=float)
            if values.size != len(values):
                raise ValueError(f"`quantity` must return a number, but returned shape {values.shape[1:]}.")
            return values.ravel()
        points, posed = np.asarray(trajectory._flat().x), self.posed
        if quantity not in QUANTITIES:
            raise ValueError(
                f"`quantity` must be one of {', '.join(map(repr, QUANTITIES))} or a function of x, "
                f"but is {quantity!r:.60}."
            )
        if quantity == "error":
            return self.errors(points)
        if quantity == "error_bound":
            return self.error_bounds(trajectory)
        if quantity == "speed":
            return speed_of(trajectory)
        if quantity == "lower_residual":
            sizes = posed.lower_size, posed.second.lower_size if posed.statement.second else 1.0
            return _in_blocks(functools.partial(_residuals, posed.statement, *sizes), points) / self.length
        return self._value(quantity.removesuffix("_value"), points)


def speed_of(trajectory: Trajectory) -> np.ndarray:
    if trajectory._speed is not None:
        return np.asarray(trajectory._speed)
    if trajectory.kind == "scheme" and np.array_equal(trajectory.t, np.arange(len(trajectory.t))):
        x = trajectory._flat().x
        return np.linalg.norm(np.diff(x, axis=0, prepend=x[:1]), axis=1)
    raise ValueError("`trajectory` was saved without its speeds. Run it again.")


def yardstick_for(problem: Problem, trajectory: Trajectory, answer: Any = None) -> Yardstick:
    require(trajectory, Trajectory, "trajectory", "a Trajectory from `simulate` or `iterate`")
    if np.ndim(trajectory.t) != 1:
        raise ValueError("`trajectory` is a batch from jax.vmap. Measure one run at a time.")
    if getattr(problem, "dim", None) not in (None, np.size(trajectory.final)):
        raise ValueError(
            f"`trajectory` has {np.size(trajectory.final)} unknowns, but `problem` has {problem.dim}."
        )
    return Yardstick(pose(problem, trajectory.x[0]), answer)


@cached_on_disk
def measure(problem: Problem, trajectory: Trajectory, quantity: Any, *, answer: Any = None) -> np.ndarray:
    """A quantity at each saved point of a run.

    Parameters
    ----------
    problem : BilevelProblem, EquilibriumProblem or SplitProblem
    trajectory : Trajectory
    quantity : str or callable
        "error" is the distance from the answer, and "lower_residual" how far a projected step of length 1/L
        moves x. Both are divided by the answer's norm, unless that is 0. "lower_value" is φ(x) − min φ and
        "upper_value" is ψ(x), for levels that are potentials. "speed" is ‖ẋ‖ for a flow and ‖xₙ − xₙ₋₁‖
        for a scheme. "error_bound" is a proved bound on "error", and NaN where no theorem gives one. A callable
        gets x.
    answer : array_like, optional
        By default it comes from `solve`.

    Returns
    -------
    ndarray
        One value for each row of the trajectory.

    Raises
    ------
    ValueError
        If the quantity is unknown, or does not exist for this problem.

    Examples
    --------
    >>> import dynbep
    >>> problem = dynbep.catalog.line()
    >>> path = dynbep.simulate(problem)
    >>> round(dynbep.rate(path.t, dynbep.measure(problem, path, "error")), 2)
    0.75
    """
    yardstick = yardstick_for(problem, trajectory, answer)
    if isinstance(quantity, str) and quantity == "error" and yardstick.answer is None:
        raise ValueError(f'"error" needs the answer, which was not found. {yardstick.solution.message}')
    return yardstick.measure(trajectory, quantity)
