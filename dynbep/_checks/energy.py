"""FBF's energy inequality, checked along a trajectory."""

from dataclasses import dataclass

import jax
import numpy as np

from .._base.arguments import require
from .._base.arrays import Array
from .._jax.entry import entry_point
from .._jax.tiers import Tiered
from .._method.levels import Levels, Setting
from .._method.theorem import Verdict
from .._problems.posed import pose
from .._problems.problems import Problem
from .._running.trajectory import Trajectory
from .._schedules.schedule import Schedule, values_at
from .drawn import Drawn
from .gap.pairs import Pairs

# A saved y this far from the one that its x gives is more than rounding.
_FOREIGN = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class EnergyReport(Drawn):
    """The result of `check_energy`. Its `plot` draws the slack.

    Attributes
    ----------
    verdict : Verdict
        "holds", "fails" or "inconclusive".
    message : str
        Why, in a sentence.
    t : ndarray
        The saved times.
    slack : ndarray
        The right side minus the left at each, as a share of the terms' size. It is that over the interval up to
        the next saved time, if that is less.
    worst_violation : float
        How far below zero the slack goes, beyond the run's own accuracy.
    worst_at : float
        The time at which it does.
    mismatch : float
        How far a saved y is from the one that its x gives.
    """

    verdict: Verdict
    worst_violation: float
    worst_at: float
    mismatch: float
    t: np.ndarray
    slack: np.ndarray
    message: str
    title: str = ""

    def _text(self) -> str:
        return f"Energy inequality: {self.verdict}\n  {self.message}"


@Tiered
def _evaluate(
    setting: Setting, u: Array, xs: Array, ys: Array, steps: Array, penalties: Array
) -> tuple[Array, ...]:
    """Bx − By, f(u, y), and the y that x should give."""

    def at(row: tuple[Array, ...]) -> tuple[Array, ...]:
        x, y, step, penalty = row
        levels = Levels(setting)
        Bx = levels.lower.operator(x)
        rise = sum(weight * term.function._rise(u, y) for weight, term in levels.lower._apart.terms)
        return (
            Bx - levels.lower.operator(y),
            levels.lower.operator(u) @ (y - u) + rise,
            levels.upper.resolvent(x - step * penalty * Bx, step, penalty),
        )

    return jax.lax.map(at, (xs, ys, steps, penalties))


def require_run_of(problem: Problem, trajectory: Trajectory) -> None:
    require(trajectory, Trajectory, "trajectory", "a Trajectory from `simulate` or `iterate`")
    if np.ndim(trajectory.t) != 1:
        raise ValueError("`trajectory` is a batch from jax.vmap. Measure one run at a time.")
    if getattr(problem, "dim", None) not in (None, np.size(trajectory.final)):
        raise ValueError(
            f"`trajectory` has {np.size(trajectory.final)} unknowns, but `problem` has {problem.dim}."
        )


def _schedules(trajectory: Trajectory, problem: Problem) -> tuple[Schedule, Schedule]:
    require_run_of(problem, trajectory)
    if trajectory.method != "FBF" or trajectory.y is None:
        raise ValueError(f"`trajectory` comes from {trajectory.method}, but the energy inequality is FBF's.")
    if "noise" in trajectory.stats:
        raise ValueError("`trajectory` has noise, and the energy inequality was proved without it.")
    step, penalty = (trajectory.schedules.get(name) for name in ("step", "penalty"))
    if not (isinstance(step, Schedule) and isinstance(penalty, Schedule)):
        raise ValueError(
            "`trajectory` lacks its schedules, since a file cannot hold a callable. Run it again."
        )
    return step, penalty


@entry_point
def check_energy(problem: Problem, trajectory: Trajectory) -> EnergyReport:
    """Check an FBF trajectory or run against the energy inequality at the selected solution.

    The inequality is tested at each saved point, and in integrated form between them. Each saved y must
    also be the one that its x gives.

    Parameters
    ----------
    problem : BilevelProblem or EquilibriumProblem
    trajectory : Trajectory
        Of the FBF flow or scheme on that problem.

    Returns
    -------
    EnergyReport
        It has `verdict` and `plot()`.

    Raises
    ------
    ValueError
        If the trajectory is of another method.
    """
    step, penalty = _schedules(trajectory, problem)
    pairs = Pairs(pose(problem, None if problem.dim and trajectory.x.ndim == 2 else trajectory.x[0]))
    flat = trajectory._flat()
    t, x, y = (np.asarray(each, dtype=float) for each in (flat.t, flat.x, flat.y))
    t = t + trajectory.stats.get("since", 0.0)  # a scheme from `compare` may have begun late
    solution, ray = pairs.selected
    if ray is None:
        message = f"The selected solution and its multiplier are not known well enough. {solution.message}"
        return EnergyReport(
            Verdict.INCONCLUSIVE, np.nan, np.nan, np.nan, t, np.full(len(t), np.nan), message, problem.title
        )
    discrete = trajectory.kind == "scheme"
    u = ray.u
    reach = 2.0 if discrete else 1.0
    # Each row runs from one saved time to the next, geometrically.
    between = np.geomspace(1 + t[:-1], 1 + t[1:], 65, axis=1) - 1
    table = ray.tabulate(
        reach / min(values_at(penalty, between).min(initial=np.inf), values_at(penalty, t).min())
    )

    def supply(times: np.ndarray) -> np.ndarray:
        """c·Gap(u, reach·p/β)."""
        return (
            reach
            * values_at(step, times)
            * table.per_unit(reach / values_at(penalty, times))
            * (1 + 10 * table.relative_error)
        )

    def norms(rows: np.ndarray) -> np.ndarray:
        return np.linalg.norm(rows, axis=1)

    steps = values_at(step, t)
    penalties = values_at(penalty, t)
    c = steps * penalties
    setting = Setting(pairs.constants.statement, takes_apart=True)
    change, lower_value, proper_y = map(np.asarray, _evaluate(setting, u, x, y, steps, penalties))
    gap = norms(x - y)
    distance = norms(x - u)
    length = np.linalg.norm(u) + distance
    slopes = norms(change) / np.maximum(gap, 1e-7 * length + 1e-300)
    lipschitz = float(pairs.constants.lipschitz.value)
    lipschitz = lipschitz if pairs.constants.lipschitz.source == "exact" else max(lipschitz, slopes.max())
    velocity = y - x + c[:, None] * change
    stiffest = (values_at(step, between) * values_at(penalty, between)).max(axis=1, initial=0.0) * lipschitz
    with np.errstate(invalid="ignore"):
        budget = 1.02 * np.trapezoid(supply(between), between, axis=1)
    budget = np.where(np.isnan(budget), np.inf, budget)
    error = 1e-11 * length + 10 * ray.u_error
    if discrete:
        following = np.where(np.r_[np.diff(t) == 1, False][:, None], np.roll(x, -1, axis=0), x + velocity)
        left = np.sum((following - x) * (following + x - 2 * u), axis=1) + c * lower_value
        right = -(1 - (c * lipschitz) ** 2) * gap**2
        later_left = distance[1:] ** 2 - norms(following - u)[:-1] ** 2
        later_right = np.where(np.diff(t) == 1, np.inf, budget + supply(t[1:]))
        drift = error[1:]
    else:
        left = np.sum((x - u) * velocity, axis=1)
        right = -(1 - c * lipschitz) * gap**2
        # ‖ẋ‖ ≤ (1 + cL)‖x − y‖, so a stretch that moves this far dissipates at least this much.
        dissipated = (1 - stiffest) / (1 + stiffest) ** 2 * norms(np.diff(x, axis=0)) ** 2 / np.diff(t)
        later_left = (distance[1:] ** 2 - distance[:-1] ** 2) / 2 + dissipated
        later_right = budget
        drift = error[1:] + 30 * (
            trajectory.stats["rtol"] * length[1:] + np.linalg.norm(trajectory.stats["atol"] + 0 * u)
        )
    forces = c * ray.force
    slack = _share(left, right + supply(t), error * (distance + gap + error + forces))
    later = _share(
        later_left,
        np.where(stiffest < 1, later_right, np.inf),
        drift * (distance[1:] + distance[:-1] + drift),
    )
    slack[:-1] = np.minimum(slack[:-1], later)
    mismatches = norms(y - proper_y) / (length + gap + 1e-300)
    if discrete and any(each.runs_on_host for each in step.callables + penalty.callables):
        mismatches[-1] = 0.0  # the last y belongs to a step that was not taken, where a table may have ended
    return _report(
        t, np.where(np.isnan(slack), -1.0, slack), np.nan_to_num(mismatches, nan=1.0), problem.title
    )


def _share(left: np.ndarray, right: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """right − left, with the tolerance allowed, on a scale from −1 to 1."""
    with np.errstate(invalid="ignore"):
        share = (right - left + tolerance) / (np.abs(left) + np.abs(right) + tolerance + 1e-300)
    return np.where(np.isposinf(right) & np.isfinite(left), 1.0, share)


def _report(t: np.ndarray, slack: np.ndarray, mismatches: np.ndarray, title: str) -> EnergyReport:
    violation = max(0.0, -float(slack.min()))
    worst_at = float(t[slack.argmin()])
    mismatch = float(mismatches.max())
    verdict = Verdict.FAILS
    message = f"The inequality is violated by {violation:.2g} of its terms' size at t = {worst_at:.6g}."
    if violation == 0 and mismatch > _FOREIGN:
        worst_at = float(t[mismatches.argmax()])
        message = (
            f"At t = {worst_at:.6g}, y is {mismatch:.2g} (relative) from the one that x gives: "
            f"this is no FBF run of this problem."
        )
    elif violation == 0:
        verdict = Verdict.HOLDS
        message = (
            f"No violation at or between the {len(t)} saved points. The least slack is {slack.min():.2g}."
        )
    return EnergyReport(verdict, violation, worst_at, mismatch, t, slack, message, title)
