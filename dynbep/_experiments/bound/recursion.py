"""A method's descent inequality, carried from each saved point of a run to the next (the manual's Theorem B)."""

from collections.abc import Iterator

import numpy as np

from ..._base.arrays import Scalar
from ..._checks.facts import Facts
from ..._checks.samples import values_of
from ..._method.descent import Descent
from ..._method.levels import APART
from ..._method.theorem import Verdict
from ..._problems.scales import parts_of
from ..._running.remakes import SLOPE_MARGIN
from ..._running.trajectory import Trajectory
from ..._schedules.course import times_to_test
from ..._schedules.schedule import Schedule
from ..._schedules.tail import tail_of
from .origin import method_of
from .tikhonov import TikhonovPath, follow

# A scheme's steps are taken in blocks of this many.
_BLOCK = 2**17
# A flow's time is cut at this ratio, and if a schedule may wobble, also evenly, down to this width.
_RATIO = 1.004
_FINEST = 0.005
# What rounding adds in one step, as a share of ‖x‖.
_STEP_ROUNDING = 2e-15
# An integrator's global error, in units of its tolerance.
_TOLERANCES = 10.0
# A margin that is negative by less than this is 0.
_NO_MARGIN = 1e-12


def _values(quantity: Schedule | Scalar, times: np.ndarray) -> np.ndarray:
    return quantity.values(times) if isinstance(quantity, Schedule) else np.full(len(times), float(quantity))


def _grids(run: Trajectory) -> Iterator[np.ndarray]:
    """Blocks of times through all the saved ones. Each block begins where the last one ends."""
    first = float(run.t[0])
    last = float(run.t[-1])
    if run.kind == "scheme":
        for begin in np.arange(first, last, _BLOCK):
            yield np.arange(begin, min(begin + _BLOCK, last) + 1)
        return
    schedules = [each for each in run.schedules.values() if isinstance(each, Schedule)]
    times = [times_to_test(schedules, False), np.expm1(np.arange(0, np.log1p(last), np.log(_RATIO)))]
    if not all(tail_of(each).exact for each in schedules):
        times.append(np.linspace(first, last, int(min((last - first) / _FINEST, _BLOCK))))
    grid = np.unique(np.concatenate([run.t, *times]))
    yield grid[(grid >= first) & (grid <= last)]


def _cells(
    descent: Descent, path: TikhonovPath, times: np.ndarray, discrete: bool, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """log q and f in e⁺ ≤ q·e + f, from each time to the next. f is NaN where the inequality does not hold."""

    def worst(quantity: Schedule | Scalar, pick: np.ufunc) -> np.ndarray:
        values = _values(quantity, times)
        return values[:-1] if discrete else pick(values[:-1], values[1:])

    penalty = descent.penalty.values(times)
    rate = worst(descent.rate, np.minimum)
    drift = worst(descent.stretch, np.maximum) * np.abs(np.diff(path.length_to(penalty)))
    if isinstance(descent.step, Schedule):
        changes = np.abs(np.diff(descent.step.values(times)))
        drift += worst(descent.slip, np.maximum) * changes * path.force(penalty[1:])
    if discrete:
        log_factor = np.log(np.maximum(1 - rate, _NO_MARGIN)) / 2
        drift += _STEP_ROUNDING * size
    else:
        log_factor = -rate * np.diff(times) / 2
        # The drift is spread over the cell, and its early part has decayed by the end.
        drift *= np.where(log_factor == 0, 1.0, np.expm1(log_factor) / log_factor)
    holds = (worst(descent.margin, np.minimum) >= -_NO_MARGIN) & np.isfinite(log_factor)
    return np.where(holds, log_factor, 0.0), np.where(holds, drift, np.nan)


def _between_rows(descent: Descent, path: TikhonovPath, run: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """q and f in e⁺ ≤ q·e + f, from each saved point to the next."""
    factors = np.ones(len(run.t) - 1)
    drifts = np.zeros(len(run.t) - 1)
    size = float(np.linalg.norm(path.points, axis=1).max())
    for times in _grids(run):
        log_factor, drift = _cells(descent, path, times, run.kind == "scheme", size)
        rows, starts, counts = np.unique(
            np.searchsorted(run.t, times[:-1], side="right") - 1, return_index=True, return_counts=True
        )
        decay = np.cumsum(log_factor)
        remaining = np.exp(np.repeat(decay[starts + counts - 1], counts) - decay)
        factor = np.exp(np.add.reduceat(log_factor, starts))
        drifts[rows] = drifts[rows] * factor + np.add.reduceat(drift * remaining, starts)
        factors[rows] *= factor
    return factors, drifts


def _carried(seen: np.ndarray, factors: np.ndarray, drifts: np.ndarray) -> np.ndarray:
    """e at each row. It is read off the run only where a stretch on which the inequality holds begins."""
    distances = np.full(len(seen), np.nan)
    for row in np.flatnonzero(np.isfinite(factors + drifts)):
        if np.isnan(distances[row]):
            distances[row] = seen[row]
        distances[row + 1] = factors[row] * distances[row] + drifts[row]
    return distances


def _along(descent: Descent, path: TikhonovPath, run: Trajectory, answer: np.ndarray) -> np.ndarray:
    times = np.asarray(run.t, dtype=float)
    # A scheme's point and memory come from the step before.
    before = np.maximum(times - 1, 0) if run.kind == "scheme" else times
    spread, memory = (
        np.fmax(_values(each, times), _values(each, before)) for each in (descent.spread, descent.memory)
    )
    penalty = descent.penalty.values(times)
    seen = _values(descent.stretch, times) * path.distance(
        run.y if descent.from_auxiliary else run.x, penalty
    )
    if memory.any() and run.velocity is not None:  # a flow's speed is NaN where it is below the tolerance
        seen += memory * np.linalg.norm(run.velocity, axis=1)
    elif memory.any():
        seen += memory * (np.nan if run._speed is None else run._speed)
    bound = spread * _carried(seen, *_between_rows(descent, path, run))
    # A scheme that reports another point than its state has none before its first step.
    first = np.isfinite(bound) & np.isnan(np.r_[np.nan, bound[:-1]])
    bound[first] = np.maximum(bound, path.distance(run.x, penalty))[first]
    if run.kind == "flow":
        absolute = np.linalg.norm(run.stats["atol"] + 0 * answer)
        bound += _TOLERANCES * (run.stats["rtol"] * np.linalg.norm(run.x, axis=1) + absolute)
    return bound + path.distance(answer, penalty)


def _refutes_modulus(facts: Facts, run: Trajectory, answer: np.ndarray) -> bool:
    """Whether the upper level is flatter than its samples were, from a saved point to the next or to the answer."""
    upper = facts._posed.statement.upper
    if upper is None or not parts_of(upper).nonlinear:
        return False
    points = np.r_[run.x, [answer]]
    forces = np.asarray(values_of(upper, points))
    moves, changes = (np.r_[np.diff(each, axis=0), each - each[-1]] for each in (points, forces))
    squares = (moves**2).sum(axis=1)
    is_apart = squares > (APART * np.linalg.norm(answer)) ** 2
    return bool((is_apart & ((moves * changes).sum(axis=1) < facts.upper.modulus * squares)).any())


def error_bound(facts: Facts, trajectory: Trajectory, answer: np.ndarray) -> np.ndarray:
    """A bound on ‖x − answer‖ at each row, and NaN where the method's inequality gives none."""
    run = trajectory._flat()
    method = method_of(trajectory)
    nothing = np.full(len(run.t), np.nan)
    # A subclass may change the recursion, so it has only the inequality that it declares itself.
    if len(run.t) < 2 or run.stats.keys() & {"since", "noise"} or "descent" not in vars(type(method)):
        return nothing
    facts = facts._for(method)
    # The inequality rests on the constant that the checks have, which the run may have refuted.
    slope = run.stats.get("steepest_slope", 0.0)
    if "lipschitz" in run.stats and slope > SLOPE_MARGIN * facts.lipschitz:
        return nothing
    if _refutes_modulus(facts, run, answer):
        return nothing
    descent = method.descent(facts)  # type: ignore[union-attr]
    if Verdict.of_all(each.verdict for each in facts._completed(descent.hypotheses)) is not Verdict.HOLDS:
        return nothing
    ends = [(np.fmin.reduce(each), np.fmax.reduce(each)) for each in map(descent.penalty.values, _grids(run))]
    low = np.nanmin(ends)
    high = np.nanmax(ends)
    path = follow(facts._posed, facts.upper.modulus, low, high) if low > 0 and facts.upper.modulus else None
    with np.errstate(all="ignore"):
        return nothing if path is None else _along(descent, path, run, answer)
