"""Quantities along a trajectory, and the answer that they are measured from."""

import functools
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np

from .._base.arguments import as_point, flattened
from .._base.arrays import EPS, Array, ArrayLike
from .._base.outcomes import warn
from .._checks.drawn import Quantity
from .._checks.energy import require_run_of
from .._checks.facts import Facts
from .._jax.entry import entry_point
from .._jax.tiers import Tiered
from .._problems.posed import Posed, pose
from .._problems.problems import Problem, Statement
from .._problems.residuals import lower_residual
from .._problems.structure import Structure
from .._running.trajectory import Trajectory
from .._solving.solution import Solution
from .._solving.solve import solve_posed
from ..bifunctions import Bifunction
from ..bifunctions._kinds import potential_value
from .answers import AnswerSet
from .blocks import in_blocks
from .bound.recursion import error_bound
from .ensembles import aligned
from .lower_gap import lower_gaps
from .own_quantities import along, as_values
from .resolution import Measured

QUANTITIES = (
    "error",
    "lower_residual",
    "lower_gap",
    "lower_value",
    "upper_value",
    "upper_gap",
    "speed",
    "error_bound",
)
ONLY_UPPER_BOUNDS = "Some distances from the set of answers are only upper bounds."
# A run may have reached another answer if it ends this far from the known one, and that is so many residuals.
_FAR = 1e-3
_RESIDUALS = 100.0


@Tiered
def _residuals(statement: Statement, size: Array, second_size: Array, points: Array) -> Array:
    return jax.lax.map(lambda x: lower_residual(statement, x, size, second_size), points)


@Tiered
def _values(level: Bifunction, base: Array, points: Array) -> Array:
    return jax.lax.map(lambda x: potential_value(level, x, base), points)


class Yardstick:
    """Measures runs of one problem from one start. Errors are relative, unless the answer is 0."""

    def __init__(self, posed: Posed, answer: ArrayLike | None = None) -> None:
        self.posed = posed
        self._given = None if answer is None else np.asarray(as_point(flattened(answer), "answer", posed.dim))

    @functools.cached_property
    def solution(self) -> Solution:
        """With no upper level, the solution nearest the start; of a split problem, that of least norm."""
        posed = self.posed
        start = np.asarray(posed.start)
        return solve_posed(posed, 0 * start if posed.statement.second else start)

    @property
    def answer(self) -> np.ndarray | None:
        if self._given is not None:
            return self._given
        return self.solution.x.ravel() if self.solution._usable else None

    @functools.cached_property
    def answer_set(self) -> AnswerSet | None:
        """Where the answer is known not to be unique, and none was given."""
        if self._given is not None or self.solution.is_unique is not False:
            return None
        return AnswerSet(self.posed, self.solution)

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
        if self.answer_set is not None:
            return self.answer_set.accuracy / self.length
        return 10 * max(EPS, 0.0 if self._given is not None else self.solution.error_estimate)

    @property
    def notes(self) -> list[str]:
        if self._given is not None:
            return []
        if not self.solution.status.ok:
            fault = "There is no reference answer" if self.answer is None else "The reference is rough"
            return [f"{fault}. {self.solution.message}"]
        if self.solution.is_unique:
            return []
        which = "of least norm" if self.posed.statement.second else "nearest the start"
        which = (
            f"the solution {which}" if self.posed.statement.upper is None else "the one that `solve` gives"
        )
        if self.answer_set is None:
            return [
                f"The answer may not be unique. Errors are distances from {which}, so see the residuals too."
            ]
        return [
            f"The answer is not unique, so errors are distances from the set of answers. Pass `answer` to measure "
            f"from one of them, such as {which}."
        ]

    def doubt(self, trajectory: Trajectory, errors: np.ndarray) -> str:
        """Why these errors of this run may be too large, or nothing."""
        if self.answer_set is not None:
            return "" if self.answer_set.is_sharp else ONLY_UPPER_BOUNDS
        if self._given is not None or self.solution.is_unique or not errors[-1] > _FAR:
            return ""
        last = np.asarray(trajectory._flat().x[-1:])
        if errors[-1] < _RESIDUALS * self._at("lower_residual", last)[0]:
            return ""
        nearest = AnswerSet(self.posed, self.solution).distances(last)[0] / self.length
        if nearest > errors[-1] / 2:
            return ""
        return (
            f"The answer may not be unique: the run ends within {nearest:.1e} of a point that seems to be another. "
            'Measure "lower_residual" and "upper_gap", or pass `answer`.'
        )

    def error_bounds(self, trajectory: Trajectory) -> np.ndarray:
        if self.answer is None or self.posed.statement.upper is None:
            return np.full(len(trajectory.t), np.nan)
        facts = Facts(self.posed, discrete=trajectory.kind == "scheme", solution=self.solution)
        return error_bound(facts, trajectory, self.answer) / self.length

    @functools.cached_property
    def _lowest(self) -> Solution:
        return solve_posed(self.posed.lower_alone, np.asarray(self.posed.start))

    def _potential(self, quantity: str, points: np.ndarray) -> np.ndarray:
        which = quantity.partition("_")[0]
        level, structure = (getattr(each, which) for each in (self.posed.statement, Structure(self.posed)))
        if level is None or not structure.potential:
            raise ValueError(
                f'"{quantity}" needs {"an" if which == "upper" else "a"} {which} level that is a potential. '
                'Measure "lower_residual" or "error" instead.'
            )
        base = self.known_answer(quantity) if quantity == "upper_gap" else None
        if which == "lower" and (base := self.answer) is None:
            if not self._lowest._usable:
                raise ValueError(
                    f'"lower_value" needs the lower level\'s minimum, which was not found. {self._lowest.message}'
                )
            base = self._lowest.x.ravel()
        values = in_blocks(functools.partial(_values, level, base), points)
        return np.abs(values) if quantity == "upper_gap" else values

    def known_answer(self, quantity: str = "answer") -> np.ndarray:
        if self.answer is None:
            raise ValueError(f'"{quantity}" needs the answer, which was not found. {self.solution.message}')
        return self.answer

    def read(self, trajectory: Trajectory, quantity: Quantity) -> Measured:
        if callable(quantity):
            return Measured.of_function(trajectory, lambda each: along(each, quantity, self.known_answer))
        # An array is taken as it is, the speed judges itself, and a bound allows for the integrator.
        if not isinstance(quantity, str):
            values = as_values(trajectory, quantity)
        elif quantity == "speed":
            values = speed_of(trajectory)
        elif quantity == "error_bound":
            values = self.error_bounds(trajectory)
        elif quantity in QUANTITIES:
            return Measured.of_points(trajectory, functools.partial(self._at, quantity))
        else:
            raise ValueError(
                f"`quantity` must be one of {', '.join(map(repr, QUANTITIES))}, a function or an array, "
                f"but is {quantity!r:.60}."
            )
        return Measured(values=values, levels=np.zeros(len(trajectory.t)))

    def _at(self, quantity: str, points: np.ndarray) -> np.ndarray:
        posed = self.posed
        if quantity == "error":
            if self.answer_set is not None:
                return self.answer_set.distances(points) / self.length
            answer = np.nan if self.answer is None else self.answer
            return np.linalg.norm(points - answer, axis=1) / self.length
        if quantity == "lower_gap":
            return lower_gaps(posed, points)
        if quantity == "lower_residual":
            sizes = posed.lower_size, posed.second.lower_size if posed.statement.second else 1.0
            return in_blocks(functools.partial(_residuals, posed.statement, *sizes), points) / self.length
        return self._potential(quantity, points)


def speed_of(trajectory: Trajectory) -> np.ndarray:
    if trajectory._speed is not None:
        speeds = np.asarray(trajectory._speed)
        # A motion that has faded out of sight comes to rest by rounding, and its 0 is no better known.
        last_moving = np.maximum.accumulate(np.where(speeds != 0, np.arange(len(speeds)), 0))
        return np.where(np.isnan(speeds[last_moving]), np.nan, speeds)
    if trajectory.kind == "scheme" and np.array_equal(trajectory.t, np.arange(len(trajectory.t))):
        x = trajectory._flat().x
        return np.linalg.norm(np.diff(x, axis=0, prepend=x[:1]), axis=1)
    raise ValueError("`trajectory` was saved without its speeds. Run it again.")


def yardstick_for(problem: Problem, trajectory: Trajectory, answer: ArrayLike | None = None) -> Yardstick:
    require_run_of(problem, trajectory)
    return Yardstick(pose(problem, trajectory.x[0]), answer)


@entry_point
def measure(
    problem: Problem,
    trajectory: Trajectory | Sequence[Trajectory],
    quantity: Quantity,
    *,
    answer: ArrayLike | None = None,
) -> np.ndarray:
    """A quantity at each saved point of a run.

    Parameters
    ----------
    problem : BilevelProblem, EquilibriumProblem or SplitProblem
    trajectory : Trajectory or list of Trajectory
    quantity : str, callable or array_like
        "error" is the distance from the answer, or from the set of answers where there are several. "lower_residual"
        is how far a projected step of length 1/L moves x. Both are divided by the answer's norm, unless that is 0.
        "lower_gap" is the supremum of f(y, x) over y in the domain, which may be infinite, and is a lower bound where
        f(·, x) is not concave. "lower_value" is φ(x) − min φ, "upper_value" is ψ(x) and "upper_gap" is |ψ(x) − ψ*|,
        for levels that are potentials. "speed" is ‖ẋ‖ for a flow and ‖xₙ − xₙ₋₁‖ for a scheme. "error_bound" is a
        proved bound on "error", and NaN where no theorem gives one. A function of one argument gets x. One of several
        gets them by name, from `t`, `x`, `y`, `velocity`, `state`, `answer`, the weighted `average` so far, and the
        method's schedules. A scheme's velocity is (xₙ − xₙ₋₁)/h. An array with a value for each row is taken as it
        is.
    answer : array_like, optional
        By default it comes from `solve`.

    Returns
    -------
    ndarray
        One value for each row of the trajectory. For a flow, it is NaN where it may be the integrator's error, and a
        gap is NaN where its search has failed. A list of runs gives a row for each, at the times of the one that
        saved most.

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
    is_ensemble = isinstance(trajectory, list | tuple) and len(trajectory) > 0
    runs = cast(Sequence[Trajectory], trajectory if is_ensemble else [trajectory])
    for each in runs:
        require_run_of(problem, each)
    yardstick = yardstick_for(problem, runs[0], answer)
    is_error = isinstance(quantity, str) and quantity == "error"
    if is_error:
        yardstick.known_answer("error")
    values = [yardstick.read(each, quantity).resolved for each in runs]
    if is_error and (doubt := yardstick.doubt(runs[0], values[0])):
        warn(doubt)
    return aligned([each.times for each in runs], values)[1] if is_ensemble else values[0]
