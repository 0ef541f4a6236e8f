"""What a theorem about the limit leaves open: steps that are too long at first, and a run that strays."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from .._base.outcomes import DynbepWarning, Status
from .._method.flow import Flow
from .._method.method import Method, parameters_of
from .._method.scheme import Scheme
from .._method.stability import Load, Slopes, is_too_long, loads_of, ratios_of
from .._method.theorem import Finding, Theorem
from .._problems.structure import Structure
from .._running.iterate import iterate
from .._running.simulate import simulate
from .._running.trajectory import Trajectory
from .._schedules.course import times_to_test
from .assumptions import BEYOND
from .facts import Facts
from .limits import FAR_TIMES, end_of_excess

# A trial run lasts this long at least, and at most. It is a check, which must not take as long as the run.
_SHORTEST_TRIAL = 2000
_LONGEST_TRIAL = 20_000
_MOST_FLOW_STEPS = 20_000
_LARGEST = 1e300
_SAME = 1e-12
# A run that rises by this factor over the second half of its trial is growing, and not on its way.
_GROWING = 10.0


class StartReview(NamedTuple):
    # Further hypotheses, which every theorem needs.
    findings: list[Finding]
    reservation: str = ""
    stable_from: float | None = None


class _Excess(NamedTuple):
    until: float
    bound: str
    # Whether it is as great at the last time that is tested as long before.
    persists: bool = False


def review_start(facts: Facts, method: Method, met: list[Theorem]) -> StartReview:
    """`met` has the theorems whose hypotheses hold."""
    if not met:
        return StartReview([])
    met = [each for each in met if each.verified] or met
    hypotheses = [finding for theorem in met for finding in theorem.hypotheses]
    excesses = [_Excess(each.holds_from, each.statement.removeprefix("limsup ")) for each in hypotheses]
    until, bound, _ = max([*excesses, *_excessive_loads(facts, method), _Excess(0.0, "")])
    stable_from = until + facts.discrete
    may_stray = any(each.near_domain_only for each in hypotheses)
    if not until and not may_stray:
        return StartReview([], stable_from=stable_from)
    run = _trial(facts, method, int(np.clip(np.ceil(until), _SHORTEST_TRIAL, _LONGEST_TRIAL)))
    survives, outcome = _outcome(facts, run, until)
    findings = [facts.claim("the run survives its start", survives, outcome, False)]
    if survives and may_stray:
        findings.append(_comes_back(facts, run))
    if not until:
        return StartReview(findings, stable_from=stable_from)
    end = _moment(facts, until) if until < np.inf else f"beyond {_moment(facts, FAR_TIMES[-1])}"
    reservation = f"The start is unstable: the steps are too long for {bound} until {end}, and {outcome}."
    return StartReview(findings, reservation, stable_from)


def starts_unstably(facts: Facts, method: Method, theorem: Theorem) -> bool:
    """Whether the steps are too long for a while only, so that a run may fail although the theorem is true."""
    passing = [each for each in _excessive_loads(facts, method) if not each.persists]
    return bool(passing) or any(each.holds_from for each in theorem.hypotheses)


def _moment(facts: Facts, t: float) -> str:
    return f"n = {t + 1:,.9g}" if facts.discrete else f"t = {t:.6g}"


def _excessive_loads(facts: Facts, method: Method) -> list[_Excess]:
    schedules = {field.name: getattr(method, field.name) for field in parameters_of(method)}
    slopes = Slopes(facts._posed, Structure(facts._posed), facts.upper.modulus)

    def loads(times: np.ndarray) -> list[Load]:
        return loads_of(method, {name: each.values(times) for name, each in schedules.items()}, times, slopes)

    def excess(index: int, load: Load) -> _Excess:
        until = end_of_excess(lambda t: ratios_of(loads(t)[index], t) > 1, times, facts.discrete)
        far = ratios_of(load, times)[-len(FAR_TIMES) :]
        persists = until == np.inf and far[-1] >= far[0] * (1 - _SAME)
        return _Excess(until, f"{load.symbol} < {load.limit:.4g}", persists)

    times = np.r_[times_to_test(list(schedules.values()), facts.discrete), FAR_TIMES]
    return [excess(index, load) for index, load in enumerate(loads(times)) if is_too_long(load, times)]


def _trial(facts: Facts, method: Method, length: int) -> Trajectory:
    posed = facts._posed
    options: dict[str, Any] = {"start": np.reshape(posed.start, posed.shape), "throw": False}
    with warnings.catch_warnings(action="ignore", category=DynbepWarning):
        if isinstance(method, Flow):
            return simulate(posed.problem, method, until=length, max_steps=_MOST_FLOW_STEPS, **options)
        assert isinstance(method, Scheme)
        return iterate(posed.problem, method, steps=length, **options)


def _outcome(facts: Facts, run: Trajectory, until: float) -> tuple[bool | None, str]:
    """Whether the run lasts through the time `until`, and the words for that."""
    if run.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    last = float(run.t[-1])
    if not run.ok and run.status not in (Status.MAX_STEPS, Status.INACCURATE):
        how = "overflows" if run.status is Status.DIVERGED else f'ends as "{run.status}"'
        when = f"after {last:,.0f} steps" if facts.discrete else f"at {_moment(facts, last)}"
        return False, f"the run {how} {when}"
    sizes = np.abs(run._flat().x).max(axis=1)
    if last >= until:
        return (
            True,
            f"a trial run to {_moment(facts, last)} does not overflow: |x| peaks at {sizes.max():.3g}",
        )
    halfway = max(sizes[run.t <= last / 2].max(), float(facts._posed.length))
    if sizes[-1] < _GROWING * halfway:
        return True, f"a trial run does not overflow by {_moment(facts, last)}, but may do so later"
    overflow = last + last / 2 * np.log(_LARGEST / sizes[-1]) / np.log(sizes[-1] / halfway)
    words = f"|x| has grown to {sizes[-1]:.3g} by {_moment(facts, last)}"
    if overflow < until:
        return None, f"{words}, a pace at which it overflows near {_moment(facts, round(overflow, -3))}"
    return True, f"{words}, too slowly to overflow"


def _comes_back(facts: Facts, run: Trajectory) -> Finding:
    posed = facts._posed
    final = np.ravel(run.final)
    distance = float(np.linalg.norm(posed.statement.domain.project(final) - final))
    detail = f"a trial run ends {distance:.3g} from it"
    is_back = distance <= BEYOND * float(posed.length)
    return facts._if_shown("the run returns to the domain", is_back, detail, False)
