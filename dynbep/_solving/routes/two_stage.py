"""Find one solution of the lower level, then solve the upper level on all the solutions that it shows.

We call that solution the witness. solution_set.py says how it shows the others.
"""

from collections.abc import Generator, Iterator

import numpy as np

from ..._base.budget import Budget
from ..._inequalities.faces import Face
from ..._inequalities.inequality import Inequality
from ..._inequalities.polish import polish
from ..._inequalities.rays import steepest_ray
from ..._inequalities.single import solutions
from ..candidates import Candidate, Guess, Pair, Ray
from ..estimates.errors import has_function, reexamined
from ..model import Model, restricted
from ..solution_set import selection
from .starts import moderate_start

_METHOD = "solving the upper level on the lower level's solution set"
# A nonlinear problem that has failed this often is left to the path, whose problems are better posed.
_PATIENCE = 3
# A witness whose next step is this share of its size is no base for a linearisation.
_ROUGH = 1e-9
# The answer solves the lower level already, so only rounding can put it on a wrong face.
_EXCHANGES = 5


def propose(model: Model, budget: Budget) -> Iterator[Candidate]:
    if not model.lower_is_monotone:  # then one solution says nothing of the others
        return
    start = moderate_start(model, budget)
    if model.curved.pieces:
        # Where the lower level does not press on the curved sets, they only cut its solutions, which is far quicker.
        yield from _stages(model, restricted(model.lower, model.of_lower), start, budget, is_trial=True)
    yield from _stages(model, model.whole_lower, start, budget, is_trial=False)


def _stages(
    model: Model, lower: Inequality, start: np.ndarray, budget: Budget, is_trial: bool
) -> Iterator[Candidate]:
    """A trial gives up at its first failure."""
    lower_ray = _ray(lower, start, budget, of_upper=False)
    # A witness far from the answer brings rounding errors of its own size, so the second begins at the answer.
    for _ in range(1 if is_trial else 2):
        budget.stage = "the lower level"
        witness = yield from _solved(lower, start, lower_ray, budget, is_trial)
        if witness is None:
            return
        yield Guess(point=witness.z, method="solving the lower level alone")
        if has_function(witness) or not model.lower_is_strict:
            witness = reexamined(witness, budget)
        if lower.pieces and _is_rough(witness, model.n):
            return

        budget.stage = "the upper level"
        selected = yield from _select(model, witness, lower_ray, budget, is_trial)
        if selected is None:
            return
        start = np.where(model.of_curved, witness.z, selected.z[: lower.size])
        if not is_trial and not lower.pieces:
            yield from _from_answer(model, lower, start, lower_ray, budget)


def _from_answer(
    model: Model, lower: Inequality, answer: np.ndarray, lower_ray: Iterator[Ray], budget: Budget
) -> Iterator[Candidate]:
    """Select again, with the answer as the witness.

    A certificate needs multipliers whose signs suit the answer. Those from another witness can be made to suit it,
    but at a near-tie only by growing so large that rounding spoils them.
    """
    free = (answer > lower.lower) & (answer < lower.upper)
    witness = polish(lower, answer, free, budget, _EXCHANGES)
    if witness is not None:
        yield from _select(model, witness, lower_ray, budget, is_trial=True)


def _select(
    model: Model, witness: Face, lower_ray: Iterator[Ray], budget: Budget, is_trial: bool
) -> Generator[Candidate, None, Face | None]:
    """The second stage. The result is the upper level's solution, if the last attempt found one."""
    # A curved set that the lower level presses on is already in the linearisation, and would leave no interior.
    presses_on_curved = witness.z[model.of_curved].any()
    selected = None
    for with_curved in (False, True) if presses_on_curved else (True,):
        chosen = selection(model, witness, with_curved)
        upper_ray = _ray(chosen.problem, witness.z, budget, of_upper=True)
        guess = np.zeros(chosen.problem.size)
        guess[: len(witness.z)] = np.where(model.of_curved, 0.0, witness.z)
        selected = yield from _solved(chosen.problem, guess, upper_ray, budget, is_trial)
        if selected is not None:
            yield Pair(selection=chosen, selected=selected, method=_METHOD)
        # The pair was not accepted, perhaps since there is no answer.
        yield from lower_ray
        yield from upper_ray
        if chosen.is_isolated:
            break
    return selected


def _is_rough(witness: Face, n: int) -> bool:
    """Newton's method is slow at a zero of high order, whose Jacobian does not show the solutions either."""
    return bool(np.linalg.norm(witness.step[:n]) > _ROUGH * np.linalg.norm(witness.z[:n]) > 0)


def _solved(
    problem: Inequality, start: np.ndarray, ray: Iterator[Ray], budget: Budget, is_trial: bool
) -> Generator[Candidate, None, Face | None]:
    """Try the solvers in turn. Once one has failed, offer the `ray` that would explain it."""
    for failures, face in enumerate(solutions(problem, start, budget), 1):
        if face is not None or is_trial or (problem.pieces and failures >= _PATIENCE):
            return face
        yield from ray
    return None


def _ray(problem: Inequality, base: np.ndarray, budget: Budget, of_upper: bool) -> Iterator[Ray]:
    """A direction that shows an affine problem to have no solution. It is sought once, when first asked for."""
    if not problem.pieces and (direction := steepest_ray(problem, budget)) is not None:
        yield Ray(direction=direction, base=base, of_upper=of_upper)
