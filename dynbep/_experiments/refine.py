"""A rule's schemes against their flow, as the step falls."""

import importlib
import importlib.metadata
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.arguments import as_array, require
from .._base.arrays import ROUNDING, ArrayLike
from .._base.outcomes import DynbepWarning, SolverError, Status, warn
from .._base.searches import fitted_power
from .._base.tables import html_table
from .._checks.drawn import Drawn
from .._jax.entry import entry_point
from .._method.flat_flow import with_noise
from .._method.flow import Flow
from .._method.levels import Setting
from .._method.scheme import Scheme
from .._problems.posed import Posed, pose
from .._problems.problems import Problem
from .._problems.structure import Structure
from .._running import driver
from .._running.bind import bind
from .._running.iterate import SchemeOptions
from .._running.noise import checked
from .._running.schedules import with_constants
from .._running.simulate import Default, FlowOptions, span_of
from .._schedules.schedule import ScheduleLike
from .running import seeds_of

if TYPE_CHECKING:
    import diffrax

STEPS = (0.1, 0.05, 0.025, 0.0125)
# Each scheme is read at no more than this many times.
_MOST_TIMES = 2000
# The flow's tolerance. Resolvent steps have a lower order, and would spend long on the tighter one.
_RTOL = 1e-10
_INCLUSION_RTOL = 1e-7
# A noisy flow is run on so many paths, with steps so many times shorter than the shortest scheme's.
_PATHS = 16
_FINER = 16
# A distance below this many times the flow's estimated error may be that error.
_CLEAR_OF_ERROR = 10.0
# The orders between neighbouring steps belong to one power law if they differ by less than this.
_SAME_ORDER = 0.35
# Below this order, the distance does not fall.
_FLAT = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Refinement(Drawn):
    """The result of `refine`. Its `plot` draws the error against h and against time.

    Attributes
    ----------
    h : ndarray
        The steps.
    error : ndarray
        For each, the largest distance from the flow over time. It is infinite if the run failed.
    order : float
        The p in error ~ hᵖ, from the shortest steps that agree on one. It is NaN if there are no two.
    kind, message : str
        What was seen: "power", "stall", "growth" or "unclear", and the same in a sentence.
    fitted : ndarray of bool
        The steps that gave the order.
    times, distances : list of ndarray
        For each step, the distance from the flow against time.
    method, rule, title : str
    """

    h: np.ndarray
    error: np.ndarray
    order: float
    times: list[np.ndarray]
    distances: list[np.ndarray]
    method: str
    rule: str
    title: str
    kind: str
    message: str
    fitted: np.ndarray

    def _text(self) -> str:
        rows = (f"  {h:<10.4g}{error:.3e}" for h, error in zip(self.h, self.error, strict=True))
        heading = f'The rule "{self.rule}" on the {self.method} flow: order {self.order:.2f}'
        return "\n".join([heading, "  h         error", *rows, f"  {self.message}"])

    def _html(self) -> str:
        return html_table(
            ((f"{h:.4g}", f"{error:.3e}") for h, error in zip(self.h, self.error, strict=True)),
            headings=("h", "error"),
            caption=self._text().partition("\n")[0],
            notes=[self.message],
        )


class _Order(NamedTuple):
    order: float
    kind: str
    message: str
    fitted: np.ndarray


def _agreeing(steps: np.ndarray, error: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The positions of the shortest usable steps whose errors follow one power."""
    positions = np.flatnonzero(usable)
    positions = positions[np.unique(steps[positions], return_index=True)[1]]
    orders = np.diff(np.log(error[positions])) / np.diff(np.log(steps[positions]))
    strays = np.flatnonzero(np.abs(orders - orders[:1]) > _SAME_ORDER)
    return positions[: strays[0] + 1] if len(strays) else positions


def _order(steps: np.ndarray, error: np.ndarray, extent: float, noise: float) -> _Order:
    """`extent` is how far the flow moves. A scheme that strays further than that does not follow it at all."""
    reasons = {
        "unstable, or too long to follow the flow": ~(error <= max(extent, noise)),
        "within the error of the flow itself": error <= noise,
    }
    usable = ~np.any(list(reasons.values()), axis=0)
    chosen = _agreeing(steps, error, usable)
    fitted = np.isin(steps, steps[chosen]) & (len(chosen) > 1)
    reasons["off the power law of the shorter steps"] = usable & ~np.isin(steps, steps[chosen])
    left_out = " ".join(
        f"Left out as {reason}: h = {', '.join(f'{each:g}' for each in steps[where])}."
        for reason, where in reasons.items()
        if where.any()
    )
    if len(chosen) < 2:
        return _Order(np.nan, "unclear", f"There is too little to tell an order. {left_out}", fitted)
    value = fitted_power(steps[chosen], error[chosen])
    if len(chosen) == 2 and left_out:
        kind = "unclear"
        seen = f"The order {value:.2f} rests on two steps only, so try others."
    elif value > _FLAT:
        kind = "power"
        seen = f"The distance falls like h^{value:.2f}."
    elif value > -_FLAT:
        kind = "stall"
        seen = "The distance stalls as h falls."
    else:
        kind = "growth"
        seen = "The distance grows as h falls."
    return _Order(value, kind, f"{seen} {left_out}".strip(), fitted)


def _discretize() -> Callable[[Flow, str, float], Scheme]:
    """The schemes stand above this package, which finds them as the command line does."""
    for entry in importlib.metadata.entry_points(group="dynbep.methods", name="discrete"):
        return importlib.import_module(entry.module).discretize
    raise RuntimeError(
        "The schemes are not installed. Install dynbep with pip, so that its entry points exist."
    )


def _scheme(flow: Flow, rule: Any, h: float) -> Scheme:
    if not callable(rule):
        return _discretize()(flow, rule, h)
    scheme = rule(h)
    if not isinstance(scheme, Scheme):
        raise TypeError(
            f"A function given as `rule` must turn h into a scheme, but gave a {type(scheme).__name__}."
        )
    if "diffusion" in flow._hooks and not (scheme._wrapped and "diffusion" in scheme._wrapped._hooks):  # type: ignore[attr-defined]
        raise ValueError(
            "A scheme follows a flow's noise only as a `toolkit.Discretization` of a flow with a `diffusion`."
        )
    return scheme.discretizing(flow, h)


class _Trial(NamedTuple):
    """The schemes against the flow, for one seed."""

    times: list[np.ndarray]
    distances: list[np.ndarray]
    are_ok: list[bool]
    # How far the flow moves, and the distance that its own error could explain.
    extent: float
    noise: float


def _trial(
    posed: Posed,
    flow: Flow,
    schemes: list[Scheme],
    steps: np.ndarray,
    span: tuple[float, float],
    noise: Any,
    seed: int,
) -> _Trial:
    since, until = span
    runs = []
    with warnings.catch_warnings(action="ignore", category=DynbepWarning):  # the flow gives each of them once
        for scheme, step in zip(schemes, steps, strict=True):
            count = int((until - since) / step * (1 + ROUNDING))
            # Iteration 0 is left out, since a flow that reports a resolvent does not begin at its start.
            saved = np.unique(np.linspace(1, count, min(count, _MOST_TIMES)).round())
            own = SchemeOptions(steps=count, save=saved, since=since, seed=seed, path_until=until)
            runs.append(driver.trajectory_of(bind(posed, scheme, own), throw=False))
    times = [np.clip(np.round(run.times / until, 14) * until, since, until) for run in runs]
    wanted = np.unique(np.concatenate(times))
    rtol = _INCLUSION_RTOL if flow.is_inclusion(Structure(posed)) else _RTOL
    max_step = steps.min() / _FINER if noise is not None or "diffusion" in flow._hooks else None
    options = FlowOptions(
        since=since,
        until=until,
        save=wanted,
        rtol=rtol,
        atol=Default(rtol),
        noise=noise,
        seed=seed,
        max_step=max_step,
    )
    path = driver.trajectory_of(bind(posed, flow, options), throw=False)
    if not path.ok and path.status is not Status.INACCURATE:  # its error is allowed for
        raise SolverError(path.message, trajectory=path)
    exact = path._flat().x
    return _Trial(
        times=times,
        distances=[
            np.linalg.norm(run._flat().x - exact[np.searchsorted(wanted, t)], axis=1)
            for run, t in zip(runs, times, strict=True)
        ],
        are_ok=[run.ok for run in runs],
        extent=float(np.linalg.norm(exact - posed.start, axis=1).max()),
        noise=0.0 if max_step else _CLEAR_OF_ERROR * np.nan_to_num(path._largest_error or 0.0, nan=np.inf),
    )


@entry_point
def refine(
    problem: Problem,
    flow: Flow,
    rule: "str | diffrax.AbstractSolver | Callable[[float], Scheme]",
    *,
    h: ArrayLike = STEPS,
    until: float = 10,
    start: ArrayLike | None = None,
    since: float = 0,
    noise: "ScheduleLike | None" = None,
    seeds: int | Iterable[int] | None = None,
) -> Refinement:
    """Measure how a rule's schemes approach their flow as the step falls.

    Parameters
    ----------
    problem : BilevelProblem or EquilibriumProblem
    flow : Flow
    rule : str, diffrax.AbstractSolver or callable
        As for `discrete.discretize`, or a function from h to a scheme, such as a class of your own.
    h : array_like
        Two or more steps.
    until : float
        The last time.
    start : array_like, optional
    since, noise : optional
        As for `simulate`.
    seeds : int or list of int, optional
        For a flow with noise, the Brownian paths that it and its schemes follow: by default 16. Each distance is
        then the root mean square over them, so the order is the strong one.

    Returns
    -------
    Refinement
        It has `h`, `error`, `order`, `message` and `plot()`.

    Warns
    -----
    DynbepWarning
        If a step is left out of the order, as an unstable one is, or the distance follows no power of h.

    Raises
    ------
    ValueError
        If the rule does not apply to the flow, or a step is longer than `until`.
    SolverError
        If the flow itself fails.

    Examples
    --------
    >>> import dynbep
    >>> round(dynbep.refine(dynbep.catalog.line(), dynbep.flows.FBF(), "explicit").order, 1)
    1.0
    """
    require(flow, Flow, "flow", "a flow such as flows.FBF()")
    posed = pose(problem, start)
    since, until = span_of(since, until)
    steps = np.asarray(as_array(h, "h", (1,)))
    if len(set(steps)) < 2 or steps.min() <= 0 or steps.max() > until - since:
        raise ValueError(
            f"`h` must hold two or more different steps, each above 0 and at most the span of time, {until - since:g}."
        )
    given = flow
    if noise is not None:
        deviation = checked(noise, "noise", "nonnegative", "t", posed, (since, until))
        flow = with_noise(with_constants(flow, posed), deviation, Setting(posed.statement), posed.start)
    schemes = [_scheme(flow, rule, step) for step in steps.tolist()]
    is_noisy = "diffusion" in flow._hooks
    trials = [
        _trial(posed, given, schemes, steps, (since, until), noise, seed)
        for seed in seeds_of(_PATHS if seeds is None and is_noisy else seeds)[: None if is_noisy else 1]
    ]
    # The strong error: at each time, the root mean square over the paths. A run that failed has fewer rows.
    distances = [
        np.sqrt(np.mean([each[: min(map(len, own))] ** 2 for each in own], axis=0))
        for own in zip(*(trial.distances for trial in trials), strict=True)
    ]
    times = [t[: len(each)] for t, each in zip(trials[0].times, distances, strict=True)]
    are_ok = np.all([trial.are_ok for trial in trials], axis=0)
    error = np.where(are_ok, [each.max() for each in distances], np.inf)
    extent, lost = np.max([(trial.extent, trial.noise) for trial in trials], axis=0)
    order = _order(steps, error, extent, lost)
    if order.kind != "power" or not order.fitted.all():
        warn(order.message)
    return Refinement(
        h=steps,
        error=error,
        times=times,
        distances=distances,
        method=flow._name,
        rule=rule if isinstance(rule, str) else getattr(rule, "__name__", type(rule).__name__),
        title=problem.title,
        **order._asdict(),
    )
