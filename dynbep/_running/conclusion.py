"""From the rows and the report of a run to its trajectory, with the status and the message."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, PyTree, Scalar, namespace
from .._base.outcomes import Status, warn
from .._method.flat_flow import joined_state, whole_state
from .accuracy import error_estimates
from .chatter import field_jumps
from .flow_stepper import FlowStepper
from .layout import SPEED, TIME, Row, Saved, points_of
from .passes import Check, Passes
from .remakes import SLOPE_MARGIN
from .reports import Outcome, Report, Summary, code_of
from .run import Run, Stats
from .schedules import underlying_method
from .time_steps import clock_of
from .traced_passes import Judged, Result, has_failed
from .trajectory import UNDER_TRANSFORMATION, Trajectory
from .trajectory_trees import unstacked

_SENTENCES = {
    Status.DIVERGED: "The run diverged after {where}. Shorten the step{limit}, and check "
    "with `check_hypotheses` that the levels are monotone.",
    Status.NOT_FINITE: "An operator or schedule gave NaN after {where}. Check that it is defined wherever the "
    "method reads it, which can be outside the domain.",
    Status.INNER_SOLVER_FAILED: "An inner solver failed its residual test after {where}. Check that the operator "
    "is monotone, continuous and finite on the domain, or keep step·penalty·L below 1e8.",
    Status.STEP_SIZE_COLLAPSED: "The step size collapsed at {where}: rounding or a discontinuity in the field "
    "is larger than the tolerances. Stop earlier, or raise `rtol` and `atol`.",
    Status.MAX_STEPS: "The run used all of `max_steps` by {where}. Raise it, stop earlier, or raise `rtol` "
    "and `atol`. If you gave an explicit `solver`, leave it out.",
    Status.INACCURATE: "Reached {where}, but after t = {accurate:.3g} the path may be off by more than 100 times the "
    "tolerance, and tighter steps did not mend that or ran out of `max_steps`. See `error_estimate`. Stop earlier, "
    "or raise `rtol`. For a narrow feature, give `max_step`, and for an unknown that nears 0 and grows again, a "
    "tiny `atol`.",
    Status.INTERRUPTED: "Interrupted at {where}.",
    Status.COMPLETED: "Reached {where}.",
    Status.STOPPED: "The function `stop` ended the run at {where}.",
    Status.CONVERGED: "The residual fell to {residual:.3g} after {where}.",
}
_CHATTERS = (
    "The path chatters at {where}: the field jumps there, and pushes the state back from both sides. That is an "
    "inclusion, so move the jump to `backward(self, levels, t, state, h)`, as a resolvent such as a level's."
)
_ACCUMULATES = (
    "The events accumulate at {where}. If the motion comes to rest there, write it with `backward`."
)
_ACCUMULATES_IN_A_STEP = (
    "After {where}, the events accumulate: a rebound is over within one step. Shorten h. If the motion comes to "
    "rest there, write it with `backward`."
)
_NOISY = "With noise, no guarantee or error bound holds that was proved without it."
_NOISY_FLOW = "The steps' own error is not estimated: to see it, run the same seed with a shorter `max_step`."
# A point further from the domain than this share of its size is outside by more than an integrator's error.
_OUTSIDE = 1e-4


def conclude(passes: Passes) -> Trajectory:
    assert passes.outcome is not None
    return _assembled(passes, passes.outcome, passes.check, passes.run.posed.start)


def conclude_alike(
    first: Passes, outcome: Outcome, check: Check | None, starts: np.ndarray, seeds: np.ndarray
) -> list[Trajectory]:
    """Runs that have the status and the message of the `first`, and differ in the numbers on a leading axis."""
    stack = _assembled(first, outcome, check, starts)
    own = _counts(outcome.report.summary, first.summary) | ({"seed": seeds} if "seed" in stack.stats else {})
    return unstacked(stack, own)


def has_nothing_to_tell(run: Run, steepest_slope: float) -> bool:
    """Whether that is sure, for runs that have completed."""
    return not (_exceeded_constant(run, steepest_slope) or _may_leave_domain(run))


def _counts(summary: Summary, sample: Summary) -> dict[str, PyTree]:
    """Those that the `sample` has measured. For the summary of many runs, each is an array."""
    counts: dict[str, PyTree] = {
        name: count.astype(int) if isinstance(count, np.ndarray) else int(count)
        for name, count in summary.counts.items()
    }
    if sample.residual >= 0:
        counts["residual"] = summary.residual
    if sample.slope > 0:
        counts["steepest_slope"] = summary.slope
    return counts


def _assembled(passes: Passes, outcome: Outcome, check: Check | None, start: Array) -> Trajectory:
    """The arrays are those of the `outcome`, and all else is that of the `passes`."""
    run = passes.run
    own = passes.outcome
    assert own is not None
    rows = outcome.all_rows
    summary = passes.summary
    saved_the_horizon = len(own.rows) and own.rows[-1, TIME] >= run.times.horizon
    status = passes.status
    if summary.first_speed >= 0 and own.all_rows[0, TIME] == run.times.first:
        rows[..., 0, SPEED] = outcome.report.summary.first_speed
    trajectory = _trajectory(
        run,
        rows,
        # The horizon has a row in any case, which is shown only if it was asked for.
        shown=len(run.times.saved if saved_the_horizon and run.times.saved is not None else own.all_rows),
        average=outcome.report.average,
        counts=_counts(summary, summary),
        code=code_of(status),
        message=_message(passes, status, own.all_rows[-1]),
        check=check,
        events=outcome.events,
    )
    _add_end(trajectory, run, own.all_rows[:, TIME], outcome, start)
    return trajectory


def _add_end(trajectory: Trajectory, run: Run, times: np.ndarray, outcome: Outcome, start: Array) -> None:
    last = Row.unpacked(outcome.all_rows[..., -1, :], run.stepper.packing).saved
    runs = last.x.shape[:-1]
    time, n, previous = float(times[-1]), 0.0, last.x
    state: PyTree
    if isinstance(run.stepper, FlowStepper):
        state = joined_state(run.stepper.flow, last.x, last.state)
    else:
        memory = (each.reshape(*runs, -1) for each in jax.tree.leaves(last.state))
        state = np.concatenate([np.zeros((*runs, 0)), *memory], axis=-1)
        n, previous = 1 + run.times.schedules_span[0] + time, outcome.report.previous
        time = trajectory.stats.get("since", 0.0) + time * trajectory.stats.get("h", 1.0)
        if run.times.flow_span is not None:
            clock = clock_of(run.method._h, run.options.since, run.times.schedules_span[0], times)  # type: ignore[attr-defined]
            trajectory._clock, time = np.tile(clock[: trajectory.t.shape[-1]], (*runs, 1, 1)), clock[-1, 0]
    trajectory._end = {
        "clock": np.full((*runs, 2), (time, n)),
        "origin": np.asarray(start),
        "previous": previous,
        "state": state,
    }


def conclude_traced(run: Run, result: Result, judged: Judged | None, throw: bool) -> Trajectory:
    """The same under a JAX transformation, where the status is not known yet."""
    assert run.times.saved is not None
    rows = result[0]
    report = Report.unpacked(result[1], run.posed.dim)
    summary = jax.lax.stop_gradient(report.summary)
    average = report.average
    was_ended = (summary.code == code_of(Status.CONVERGED)) | (summary.code == code_of(Status.STOPPED))
    is_complete = jnp.logical_and(summary.t >= run.times.horizon, ~was_ended)
    code = jnp.where(is_complete, code_of(Status.COMPLETED), summary.code)
    if judged is not None:
        code = jnp.where(has_failed(code) | (judged.is_accurate > 0), code, code_of(Status.INACCURATE))
    is_refused = run.is_refused
    if is_refused is not False:
        code = jnp.where(is_refused, code_of(Status.ERROR), code)
        rows, average = (jnp.where(is_refused, jnp.nan, each) for each in (rows, average))
    if throw:
        advice = "dynbep: the run failed. Pass throw=False and read `status`, or run it outside the transformation."
        rows, average = eqx.error_if((rows, average), has_failed(code), advice)

    has_first_speed = (summary.first_speed >= 0) & (run.times.targets[0] == run.times.first)
    rows = rows.at[0, SPEED].set(jnp.where(has_first_speed, summary.first_speed, rows[0, SPEED]))
    return _trajectory(
        run,
        rows,
        shown=len(run.times.saved),
        average=average,
        counts=summary.counts,
        code=code.astype(int),
        message=UNDER_TRANSFORMATION,
        check=None if judged is None else judged.check,
        events=jnp.where(summary.events <= len(report.further), report.further, jnp.nan),
    )


def _message(passes: Passes, status: Status, last_row: np.ndarray) -> str:
    """Those of its sentences that are news are given as warnings too."""
    run = passes.run
    summary = passes.summary
    where = f"t = {summary.t:.6g}" if run.options.kind == "flow" else f"{summary.t:.0f} iterations"
    limit = _stability_limit(run) if status is Status.DIVERGED else ""
    first = _sentence(passes, status, last_row)
    sentences = [
        first.format(where=where, residual=summary.residual, limit=limit, accurate=passes.accurate_until)
    ]
    if status is Status.COMPLETED and summary.residual >= 0:
        sentences.append(f"The residual is {summary.residual:.3g}, still above `tol`.")
    news = _exceeded_constant(run, float(summary.slope))
    news += _ignored_domain(run, last_row)
    if summary.stop_was_nan:
        news.append("`stop` was NaN for part of the run, where it could not end it.")
    if passes.stop_doubt and status.ok:
        news.append(
            f"The time at which `stop` fires may be off by {passes.stop_doubt:.2g}, even with the tightest steps. "
            "It asks for more digits than the path has."
        )
    for sentence in news:
        warn(sentence)
    return " ".join([*sentences, *run.notes, *_limitations(run), *news])


def _sentence(passes: Passes, status: Status, last_row: np.ndarray) -> str:
    if status in (Status.MAX_STEPS, Status.STEP_SIZE_COLLAPSED):
        if passes.summary.events_accumulated:
            return _ACCUMULATES if passes.run.options.kind == "flow" else _ACCUMULATES_IN_A_STEP
        if field_jumps(passes.run.stepper, passes.data, last_row):
            return _CHATTERS
        if passes.run.stepper.reading is not None and getattr(passes.run.stepper, "_inclusion", False):
            return f"{_SENTENCES[status]} Check that `backward` is the resolvent of h·M, which moves less as h falls."
    return _SENTENCES[status]


def _limitations(run: Run) -> Iterator[str]:
    if "noise" in run.stats:
        yield f"{_NOISY} {_NOISY_FLOW}" if run.options.kind == "flow" else _NOISY
    if run.uses_lipschitz and run.posed.lipschitz.source == "sampled":
        yield f"The lower level's Lipschitz constant was estimated by sampling: L ≈ {run.posed.lipschitz.value:.4g}."
    if not run.stepper.keeps.state:
        yield "The memory is too large to keep at so many points, so `state` is None."


def _may_leave_domain(run: Run) -> bool:
    reading = run.stepper.reading
    return not (reading is None or reading.meets_domain or run.posed.statement.domain._whole_space)


def _ignored_domain(run: Run, last_row: np.ndarray) -> list[str]:
    """A method may keep to the domain by means of its own, so it is told only once it has ended outside."""
    if not _may_leave_domain(run):
        return []
    final = points_of(last_row, run.posed.dim)
    distance = float(np.linalg.norm(run.posed.statement.domain.project(final) - final))
    if not distance > _OUTSIDE * np.linalg.norm(final):
        return []
    return [
        f"{type(run.method).__name__} never projects on the problem's domain, nor takes a resolvent, "
        f"and has ended {distance:.3g} outside it. Use a level's `project` or `resolvent`."
    ]


def _stability_limit(run: Run) -> str:
    method = underlying_method(run.method)
    if method.stability_limit is None:
        return ""
    return f" (keep {method._load_symbol} below {method.stability_limit:.4g})"


def _exceeded_constant(run: Run, slope: float) -> list[str]:
    if slope == 0 or not run.uses_lipschitz or run.method.adapts_step:
        return []
    value, source = run.posed.lipschitz
    if slope <= SLOPE_MARGIN * value:
        return []
    return [
        f"The run met a slope of {slope:.4g}, which exceeds the {'given' if source == 'given' else 'estimated'} "
        f"Lipschitz constant {value:.4g}. Pass a larger `lipschitz` to Operator, or shorten the step."
    ]


def _trajectory(
    run: Run,
    rows: Array,
    *,
    shown: int,
    average: Array,
    counts: dict[str, Scalar],
    code: Array | int,
    message: str,
    check: Check | None,
    events: Array,
) -> Trajectory:
    shape = average.shape[:-1] + run.posed.shape
    is_plain = isinstance(rows, np.ndarray)
    columns = Row.unpacked(rows[..., :shown, :], run.stepper.packing)
    stats: Stats = {**counts, **run.stats}
    if run.uses_lipschitz:
        value, stats["lipschitz_source"] = run.posed.lipschitz
        stats["lipschitz"] = float(value) if is_plain else value
    estimate = looser = None
    if run.options.kind == "flow":
        stats["tightening"] = 1 if check is None else check.tightening
        estimate, looser = _errors(run, rows[..., :shown, :], check)
    return Trajectory(
        t=columns.t.astype(int) if is_plain and run.options.kind == "scheme" else columns.t,
        **_points(run, columns.saved),
        events=events,
        work=columns.work,
        final=points_of(rows[..., -1, :], run.posed.dim).reshape(shape),
        average=average.reshape(shape),
        stats=stats,
        _code=code,
        message=message,
        method=run.method._name,
        kind=run.options.kind,
        title=run.posed.problem.title,
        schedules=dict(run.schedules) if is_plain else {},
        _problem=run.posed.problem if is_plain else None,
        _method=run.method if is_plain else None,
        _speed=columns.speed,
        error_estimate=estimate,
        _looser=looser,
    )


def _errors(run: Run, rows: Array, check: Check | None) -> tuple[Array, dict[str, PyTree] | None]:
    """The estimate for each row, and the points of the looser run. Where that has none, the run's own stand in."""
    if check is None:  # then only the start is known to be right
        return np.where(rows[..., TIME] == run.times.first, 0.0, np.nan), None
    rows = jax.lax.stop_gradient(rows) if isinstance(rows, jax.Array) else rows
    looser_rows = check.looser_rows[..., : rows.shape[-2], :]
    estimate = error_estimates(*(points_of(each, run.posed.dim) for each in (rows, looser_rows)))
    xp = namespace(rows)
    if xp is jnp or np.isnan(estimate).any():
        looser_rows = xp.where(xp.isnan(estimate)[..., None], rows, looser_rows)
    return estimate, _points(run, Row.unpacked(looser_rows, run.stepper.packing).saved)


def _points(run: Run, saved: Saved) -> dict[str, PyTree]:
    """The attributes of a trajectory that hold what the method saves."""
    state = saved.state
    is_second_order = False
    if isinstance(run.stepper, FlowStepper):
        state = whole_state(run.stepper.flow, saved.x, state)
        is_second_order = run.stepper.flow.second_order

    def in_shape(points: PyTree) -> PyTree:
        is_like_x = getattr(points, "shape", None) == saved.x.shape
        return points.reshape(points.shape[:-1] + run.posed.shape) if is_like_x else points

    return {
        "x": in_shape(saved.x),
        "y": in_shape(saved.y),
        "velocity": in_shape(saved.velocity) if is_second_order else None,
        "state": state,
        "_averages": saved.average,
        "_motion": None if is_second_order else saved.velocity,
    }
