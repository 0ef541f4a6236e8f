"""The one driver. It owns saving, progress, Ctrl-C, the status and raising, for flows and schemes alike."""

import contextlib
import dataclasses
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.monitoring
import jax.numpy as jnp
import numpy as np

from .._numerics import host_factors
from .._numerics.arrays import Array, under_transform
from .._outcomes import Interrupted, SolverError, Status, warn
from . import stepper as loops
from . import transformed
from .flat_flow import whole_state
from .layout import Packing
from .prepare import Prepared
from .saving import MOST_OF_MEMORY
from .stepper import HEAD, RUNNING, Stepper, Summary, code_of
from .trajectory import STATUSES, Trajectory

# Compiled code cannot be interrupted, so it hands back control about this often, in seconds.
CHUNK_SECONDS = 0.25
# A usual row holds up to about this many vectors of the size of x.
_POINTS_IN_A_ROW = 4
SUMMARY = len(Summary._fields)
# The saved rows, the row of the point reached (None if it is the last of them), and the report.
Outcome = tuple[np.ndarray, np.ndarray | None, np.ndarray]

_REMEDIES = {
    Status.DIVERGED: "The run diverged after {where}. Shorten the step (keep step·penalty·L below 1), and check "
    "with `check_hypotheses` that the levels are monotone.",
    Status.NOT_FINITE: "An operator or schedule gave NaN after {where}. Check that it is defined wherever the "
    "method reads it, which can be outside the domain.",
    Status.INNER_SOLVER_FAILED: "An inner solver failed its residual test after {where}. Check that the operator "
    "is monotone, continuous and finite on the domain, or keep step·penalty·L below 1e8.",
    Status.STEP_SIZE_COLLAPSED: "The step size collapsed at {where}: rounding or a discontinuity in the field "
    "is larger than the tolerances. Stop earlier, or raise `rtol` and `atol`.",
    Status.MAX_STEPS: "The run used all of `max_steps` by {where}. Raise it, stop earlier, or use a stiff solver.",
    Status.INTERRUPTED: "Interrupted at {where}.",
    Status.COMPLETED: "Reached {where}.",
    Status.STOPPED: "The function `stop` reached zero at {where}.",
    Status.CONVERGED: "The residual fell to {residual:.3g} after {where}.",
}


_compiling = threading.local()


def _note_compiling(event: str, *_: Any, **__: Any) -> None:
    """A run compiles before its first step, so its own time begins at the last such event."""
    if "compile" in event:
        _compiling.ended = time.perf_counter()


jax.monitoring.register_event_duration_secs_listener(_note_compiling)


@dataclass
class Run:
    """A checked request, ready for the driver."""

    prepared: Prepared
    stepper: Stepper
    kind: str  # "flow" or "scheme"
    horizon: float
    times: np.ndarray | None  # None saves every step
    stats: dict[str, Any]
    first: float = 0.0
    # Of a row after its head. Runs that are copied from this one share it.
    packing: Packing = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.packing is not None:
            return
        self.packing = loops.packing_of(self.stepper)
        rows = self.horizon if self.times is None else len(self.times)
        if self.kind == "scheme" and rows * self.packing.size > MOST_OF_MEMORY:
            self._leave_out_memory(rows)

    def _leave_out_memory(self, rows: float) -> None:
        stepper: Any = self.stepper
        stepper = dataclasses.replace(stepper, keeps=stepper.keeps._replace(state=False))
        packing = loops.packing_of(stepper)
        if rows * (self.packing.size - packing.size) > MOST_OF_MEMORY:
            self.stepper = stepper
            self.packing = packing
            self.prepared.notes.append(
                "The memory is too large to keep at so many points, so `state` is None."
            )

    @property
    def size(self) -> int:
        """The number of unknowns, or what stands for it in sizing the chunks of a run with a large state."""
        return max(self.prepared.posed.dim, self.packing.size // _POINTS_IN_A_ROW)

    @property
    def targets(self) -> np.ndarray:
        """The times to save, and the horizon."""
        if self.times is None:
            return np.array([self.horizon])
        return self.times if self.times[-1] == self.horizon else np.r_[self.times, self.horizon]


def run(request: Run, throw: bool) -> Trajectory:
    if under_transform():
        return _run_traced(request, throw)
    began = time.perf_counter()
    trajectory = second_try(request, _run_in_chunks(request))
    trajectory._seconds = time.perf_counter() - max(began, getattr(_compiling, "ended", began))
    if trajectory.status is Status.INTERRUPTED:
        raise Interrupted(trajectory)
    if throw and not trajectory.ok:
        raise SolverError(
            f"{trajectory.message} The run so far is in this error's `trajectory`.", trajectory=trajectory
        )
    return trajectory


def second_try(request: Run, trajectory: Trajectory) -> Trajectory:
    """A run whose special inner solver failed is made again with the general one, which is slower and surer."""
    stepper: Any = request.stepper
    if trajectory.status is not Status.INNER_SOLVER_FAILED or stepper.setting.shortcuts is None:
        return trajectory
    stepper = dataclasses.replace(stepper, setting=stepper.setting._replace(shortcuts=None))
    return _run_in_chunks(dataclasses.replace(request, stepper=stepper))


def make_plan(budget: float, targets: np.ndarray, capacity: int, every: bool = False) -> np.ndarray:
    plan = np.full(3 + capacity, np.inf)
    plan[:3] = budget, capacity if every else min(capacity, len(targets)), every
    plan[3 : 3 + min(capacity, len(targets))] = targets[:capacity]
    return plan


def _capacity(n: int) -> int:
    """How many rows one chunk can save."""
    return min(max(120_000 // n, 2), 256)


def warm_up(request: Run) -> None:
    """Compile the run without taking a step."""
    frozen, data = loops.freeze(request.stepper)
    plan = make_plan(0.0, request.targets[-1:], _capacity(request.size))
    jax.block_until_ready(loops.chunk(frozen, data, loops.begin(frozen, data), plan))


def _run_in_chunks(request: Run) -> Trajectory:
    with _Progress(request) as progress:
        frozen, data = loops.freeze(request.stepper)
        every = request.first if request.times is None else None
        return conclude(
            request,
            *in_chunks(frozen, data, request.targets, request.size, progress.show, every),
        )


def first_budget(n: int) -> float:
    """The attempts of a chunk, before their speed is known."""
    return max(2.0, min(2e4, 2e6 // n**2))


@contextlib.contextmanager
def hearing_ctrl_c() -> Iterator[None]:
    """Ctrl-C inside a callback of compiled code comes back as an error of XLA's, with its traceback as text."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "KeyboardInterrupt" not in str(error):
            raise
        raise KeyboardInterrupt from None


@host_factors.kept()
def in_chunks(
    frozen: Any,
    data: list[Any],
    targets: np.ndarray,
    n: int,
    watch: Callable[[float], None],
    every_from: float | None = None,
) -> Outcome:
    """Run to the end, or until Ctrl-C.

    `watch` gets the time between chunks, and may raise KeyboardInterrupt. With `every_from`, each step from
    that time on is saved.
    """
    capacity = _capacity(n)
    budget = first_budget(n)
    every = every_from is not None
    if any(leaf.size > 5000 for leaf in data):  # copied once, not for every chunk
        data = jax.device_put(data)
    saved = _Rows(None if every else len(targets))

    def following(before: _Checkpoint, budget: float) -> _Checkpoint:
        if every and before.rows_saved == 0:
            plan = make_plan(budget, np.array([every_from]), capacity)
        else:
            plan = make_plan(budget, targets if every else targets[before.rows_saved :], capacity, every)
        with hearing_ctrl_c():
            carry, rows, report = loops.chunk(frozen, data, before.carry, plan)
            rows = np.asarray(rows)
            report = np.asarray(report)
        done = int(report[0])
        saved.write(before.rows_saved, rows[:done])
        reached = rows[done] if done < plan[1] else None
        return _Checkpoint(
            carry=carry, rows_saved=before.rows_saved + done, reached=reached, report=report[1:]
        )

    def is_over(latest: _Checkpoint) -> bool:
        if latest.reached is None:
            return not every and latest.rows_saved == len(targets)
        return latest.summary.code != RUNNING or latest.summary.t >= targets[-1]

    latest = _Checkpoint(carry=loops.begin(frozen, data), rows_saved=0, reached=None, report=np.zeros(0))
    try:
        while not is_over(latest):
            began = time.perf_counter()
            latest = following(latest, budget)
            if latest.reached is not None:  # the budget ran out, so its time is known
                budget = max(1.0, budget * min(20.0, CHUNK_SECONDS / (time.perf_counter() - began)) // 1)
            if not is_over(latest):
                watch(latest.summary.t)
    except KeyboardInterrupt:
        if not len(latest.report):
            raise
        # The last step may have passed more saved times than its chunk had room for.
        while latest.reached is None and not is_over(latest):
            latest = following(latest, budget=0.0)
        if latest.summary.code == RUNNING:
            summary = latest.summary._replace(code=code_of(Status.INTERRUPTED))
            latest = latest._replace(report=np.r_[summary, latest.report[SUMMARY:]])
    return saved.first(latest.rows_saved), latest.reached, latest.report


class _Checkpoint(NamedTuple):
    """All that a chunk changes. It is replaced in one assignment, which Ctrl-C cannot split."""

    carry: Any
    rows_saved: int
    # The row of the point reached, unless the chunk ended on a saved row.
    reached: np.ndarray | None
    report: np.ndarray

    @property
    def summary(self) -> Summary:
        return Summary(*self.report[:SUMMARY])


class _Rows:
    """Saved rows. With their number known, they are written in place and never copied."""

    def __init__(self, expected: int | None) -> None:
        self.expected = expected
        self.blocks: dict[int, np.ndarray] = {}

    def write(self, position: int, rows: np.ndarray) -> None:
        if self.expected is None:
            self.blocks[position] = rows.copy()
            return
        if not self.blocks:
            self.blocks[0] = np.empty((self.expected, rows.shape[1]))
        self.blocks[0][position : position + len(rows)] = rows

    def first(self, count: int) -> np.ndarray:
        whole = np.concatenate(list(self.blocks.values())) if self.expected is None else self.blocks[0]
        return whole[:count]


def conclude(request: Run, rows: np.ndarray, reached: np.ndarray | None, report: np.ndarray) -> Trajectory:
    """The trajectory of an `Outcome`. A run that ended early gets the point reached as its last row."""
    summary = Summary(*report[:SUMMARY].tolist())
    arrived = len(rows) > 0 and rows[-1, 0] >= request.horizon
    status = STATUSES[int(summary.code)] if summary.code != RUNNING else Status.COMPLETED
    if arrived and not status.ok:
        status = Status.COMPLETED  # a scheme looks one step ahead, and that step was not asked for
    if reached is not None and (len(rows) == 0 or rows[-1, 0] < summary.t):
        rows = np.concatenate([rows, reached[None]])
    if summary.first_speed >= 0 and len(rows) and rows[0, 0] == request.first:
        rows[0, 2] = summary.first_speed
    kept = len(request.times) if arrived and request.times is not None else len(rows)
    where = f"t = {summary.t:.6g}" if request.kind == "flow" else f"{summary.t:.0f} iterations"
    notes = [_REMEDIES[status].format(where=where, residual=summary.residual), *request.prepared.notes]
    if status is Status.COMPLETED and summary.residual >= 0:
        notes.insert(1, f"The residual is {summary.residual:.3g}, still above `tol`.")
    notes += _exceeded(request.prepared, summary.slope)
    if summary.stop_was_nan:
        notes.append("`stop` was NaN for part of the run, where it could not end it.")
        warn(notes[-1])
    counts = {name: int(getattr(summary, name)) for name in Summary._fields[2:6]}
    if summary.residual >= 0:
        counts["residual"] = summary.residual
    return _assemble(request, rows, kept, report[SUMMARY:], counts, code_of(status), " ".join(notes))


def _exceeded(prepared: Prepared, slope: float) -> list[str]:
    if (
        slope == 0
        or not prepared.uses_lipschitz
        or prepared.method.adapts_step
        or slope <= 1.001 * prepared.posed.lipschitz.value
    ):
        return []
    value, source = prepared.posed.lipschitz
    note = (
        f"The run met a slope of {slope:.4g}, which exceeds the {'given' if source == 'given' else 'estimated'} "
        f"Lipschitz constant {value:.4g}. Pass a larger `lipschitz` to Operator, or shorten the step."
    )
    warn(note)
    return [note]


def _assemble(
    request: Run, rows: Array, kept: int, average: Array, counts: dict[str, Any], code: Array, message: str
) -> Trajectory:
    prepared = request.prepared
    traced = not isinstance(rows, np.ndarray)
    shape = prepared.posed.shape
    t, work, speed = rows[:kept, :HEAD].T
    saved = request.packing.unpacked(rows[:kept, HEAD:])
    state = saved.state
    if request.kind == "flow":
        state = whole_state(request.stepper.flow, saved.x, state)  # type: ignore[attr-defined]

    def in_shape(points: Any) -> Any:
        return points.reshape(-1, *shape) if getattr(points, "shape", None) == saved.x.shape else points

    is_second_order = request.kind == "flow" and prepared.method.second_order
    if request.kind == "scheme" and isinstance(t, np.ndarray):
        t = t.astype(int)
    stats = {**counts, **request.stats}
    if prepared.uses_lipschitz:
        value, stats["lipschitz_source"] = prepared.posed.lipschitz
        stats["lipschitz"] = value if traced else float(value)
    return Trajectory(
        t=t,
        x=in_shape(saved.x),
        y=in_shape(saved.y),
        work=work,
        final=rows[-1, HEAD : HEAD + prepared.posed.dim].reshape(shape),
        average=average.reshape(shape),
        stats=stats,
        _code=code,
        message=message,
        method=type(prepared.method).__name__,
        kind=request.kind,
        title=prepared.posed.problem.title,
        schedules={} if traced else dict(prepared.schedules),
        _problem=None if traced else prepared.posed.problem,
        velocity=in_shape(saved.velocity) if is_second_order else None,
        _speed=speed,
        state=state,
        _motion=None if is_second_order else saved.velocity,
    )


def _run_traced(request: Run, throw: bool) -> Trajectory:
    if request.times is None:
        if request.kind == "flow":
            raise ValueError(
                '`save="all"` has no fixed shape under a JAX transformation. Give a count or times.'
            )
        request.times = np.arange(request.horizon + 1)
    reading = getattr(request.stepper, "reading", None)
    whole_run = transformed.reversible_run if reading and reading.reads_tracer else transformed.whole_run
    rows, report = whole_run(*loops.freeze(request.stepper), request.targets)
    summary = Summary(*jax.lax.stop_gradient(report[:SUMMARY]))
    converged = (summary.code == code_of(Status.CONVERGED)) | (summary.code == code_of(Status.STOPPED))
    code = jnp.where((summary.t >= request.horizon) & ~converged, code_of(Status.COMPLETED), summary.code)
    if throw:
        message = "dynbep: the run failed. Pass throw=False and read `status`, or run it outside the transformation."
        rows, report = eqx.error_if((rows, report), transformed.has_failed(code), message)
    is_first = (summary.first_speed >= 0) & (request.targets[0] == request.first)
    rows = rows.at[0, 2].set(jnp.where(is_first, summary.first_speed, rows[0, 2]))
    counts = {name: getattr(summary, name) for name in Summary._fields[2:6]}
    note = "Run under a JAX transformation: see `status`."
    return _assemble(request, rows, len(request.times), report[SUMMARY:], counts, code.astype(int), note)


class _Progress:
    """A bar on a terminal, once a run has lasted a second. Stiff steps grow with t, so a flow's is logarithmic."""

    def __init__(self, request: Run) -> None:
        self.request = request
        self.began = time.perf_counter()
        self.bar: Any = None

    def __enter__(self) -> "_Progress":
        return self

    def show(self, t: float) -> None:
        if self.bar is None:
            if time.perf_counter() - self.began < 1 or not (sys.stderr and sys.stderr.isatty()):
                return
            from tqdm import tqdm

            name = f"{type(self.request.prepared.method).__name__} {self.request.kind}"
            self.bar = tqdm(total=1.0, desc=name, leave=False, bar_format="{l_bar}{bar}| {elapsed}{postfix}")
        horizon = self.request.horizon
        is_flow = self.request.kind == "flow"
        self.bar.n = max(0.0, np.log1p(t) / np.log1p(horizon) if is_flow else t / horizon)
        self.bar.set_postfix_str(f"{'t' if is_flow else 'n'} = {t:.3g} of {horizon:.3g}")

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()
