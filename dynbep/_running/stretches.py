"""A run as a series of compiled stretches. Compiled code cannot be interrupted, so Ctrl-C is heard between them."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import DENSE_LIMIT
from .._base.budget import one_thread
from .._base.clock import Clock, hearing_ctrl_c
from .._base.outcomes import Status
from .._jax import debugging, devices
from .._jax.callables import callables_in
from .._jax.frozen import Data, Frozen, Types
from .._linalg import host_factors
from . import loops
from .reports import RUNNING, Outcome, Plan, Report, Summary, code_of
from .stepper import Stepper

# A stretch is to take about this long.
STRETCH_SECONDS = 0.25
# The attempts of one stretch are at most this many times those of the last.
_MOST_GROWTH = 20.0
# Python takes a first stretch of this many attempts, at the most, and does this much work in a second.
_FIRST_INTERPRETED = 20.0
_WORK_A_SECOND = 1e6
# Data with an array this large is copied to the device once, and not for each stretch.
_LARGE_ARRAY = 5000
# On a smaller matrix, LAPACK's threads gain nothing, and spin against the compiled loop between its calls.
_THREADS_FROM = 500
# On a still smaller one it starts none, and setting the limit would take a twentieth of the run.
_NEVER_THREADS_BELOW = 16
_MAY_BE_NAN = tuple(map(code_of, (Status.NOT_FINITE, Status.DIVERGED, Status.INNER_SOLVER_FAILED)))


@functools.lru_cache(maxsize=256)
def has_numpy_code(frozen: Frozen[Stepper]) -> bool:
    return any(each.runs_on_host for each in callables_in(frozen.thaw([np.zeros(())] * len(frozen.fixed))))


def threads_for(stepper: Stepper) -> contextlib.AbstractContextManager[None]:
    n = len(stepper.start)
    if n < _NEVER_THREADS_BELOW and not has_numpy_code(stepper.frozen):
        return contextlib.nullcontext()
    # Beyond the dense limit LAPACK gets no matrix but x itself, though a user's NumPy code may have its own.
    side = math.isqrt(n) if n > DENSE_LIMIT and not callables_in(stepper.setting.statement) else n
    return one_thread() if side < _THREADS_FROM else contextlib.nullcontext()


def _device_for(frozen: Frozen, data: Data) -> jax.Device | None:
    """None where there is no choice."""
    accelerator = devices.accelerator()
    if accelerator is None:
        return None
    is_large = any(leaf.size >= devices.ACCELERATED_FROM for leaf in data)
    pays = is_large and not loops.calls_host(frozen, loops.types_of(data))
    return accelerator if pays else devices.cpu()


def first_attempts(n: int) -> float:
    """Those of a stretch with n unknowns, before their speed is known."""
    return max(2.0, min(2e4, 2e6 // n**2))


@dataclasses.dataclass
class _Speed:
    attempts_per_second: float = 0.0
    has_compiled: bool = False


@functools.lru_cache(maxsize=256)
def _last_speed(frozen: Frozen, types: Types) -> _Speed:
    """That of the last run of this compiled code. A short run then needs one stretch, and not two."""
    return _Speed()


def _capacity(n: int) -> int:
    """How many rows one stretch can save."""
    return min(max(120_000 // n, 2), 256)


class _Checkpoint(NamedTuple):
    """All that a stretch changes. It is replaced in one assignment, which Ctrl-C cannot split."""

    # Bundled.
    carry: Data
    rows_saved: int
    # The row of the point reached, unless the stretch ended on a saved row.
    reached: np.ndarray | None
    report: Report
    seconds: float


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


class Stretches:
    """One pass of a stepper, which saves a row at each target.

    With `each_step_from`, it saves each step from that time to its only target.
    """

    def __init__(
        self, stepper: Stepper, data: Data, targets: np.ndarray, each_step_from: float | None = None
    ) -> None:
        """`data` takes the place of the stepper's own."""
        frozen = self._frozen = stepper.frozen
        n = stepper.size
        self._device = _device_for(frozen, data)
        largest = max([leaf.size for leaf in data])
        is_copied = self._device is not None or largest > _LARGE_ARRAY
        self._data = jax.device_put(data, self._device) if is_copied else data
        self._targets = targets
        self._n = n
        self._each_step_from = each_step_from
        # With few unknowns and much data, a step costs as much as it would with a square matrix of that data.
        side = max(n, math.isqrt(largest))
        self._first_attempts = first_attempts(side) // stepper.cost
        self._stepper = stepper
        types = loops.types_of(data)
        self._speed = _last_speed(frozen, types)
        self._bundling = loops.bundling_of(frozen, types)
        self._tiers = loops.stretch.tiers(frozen, data, self._bundling.zeros(), Plan.blank(_capacity(n)))
        self._meanwhile: Callable[[], None] = lambda: None
        self._events: dict[int, np.ndarray] = {}
        self._saved = _Rows(len(targets) if each_step_from is None else None)

    @property
    def will_compile(self) -> bool:
        return self._tiers.is_compiled

    @property
    def is_compiled(self) -> bool:
        """Whether compiled code has run, and takes the next stretch too."""
        return self._speed.has_compiled and self.will_compile

    @host_factors.kept()
    def warm_up(self) -> None:
        """Trace the run, and compile it if that is due, by a stretch of no steps."""
        self._next(carry=None, rows_saved=0, attempts=0.0)

    @host_factors.kept()
    def run(
        self,
        watch: Callable[[Summary, np.ndarray | None], Status | None],
        pauses: Sequence[float] = (),
        meanwhile: Callable[[], None] = lambda: None,
    ) -> Outcome:
        """To the end, or until Ctrl-C. Between stretches, `watch` gets the summary and the row of the point reached.

        It may raise KeyboardInterrupt, or give a status to end with.
        A stretch ends at each of the `pauses`, which count attempts. `meanwhile` is called as compiled code works.
        """
        self._meanwhile = meanwhile
        # Other data may be slower, so the last speed is trusted no further than a first stretch's would be.
        expected = STRETCH_SECONDS * self._speed.attempts_per_second // 1
        attempts = min(max(expected, self._first_attempts), _MOST_GROWTH * self._first_attempts)
        if not self.will_compile:
            attempts = min(self._first_attempts, _FIRST_INTERPRETED)
        whole = Clock()
        latest = self._next(carry=None, rows_saved=0, attempts=min([attempts, *pauses]))
        try:
            while not self._is_over(latest):
                if latest.reached is not None:  # the attempts were used up, so their speed is known
                    attempts = min(attempts, self._stepper.longest_stretch)
                    self._foresee(latest, attempts)
                    attempts = max(1.0, attempts * min(_MOST_GROWTH, STRETCH_SECONDS / latest.seconds) // 1)
                summary = latest.report.summary
                if (status := watch(summary, latest.reached)) is not None:
                    latest = self._ended(latest, status)
                    break
                attempts = min(
                    [
                        attempts,
                        *(float(each - summary.attempts) for each in pauses if each > summary.attempts),
                    ]
                )
                latest = self._next(latest.carry, latest.rows_saved, attempts)
        except KeyboardInterrupt:
            latest = self._ended(latest, Status.INTERRUPTED)
        summary = latest.report.summary
        self._last_checkpoint = latest
        if self.is_compiled:
            self._speed.attempts_per_second = float(summary.attempts) / whole.spent_since_compiling
        return Outcome(
            rows=self._saved.first(latest.rows_saved),
            reached=latest.reached,
            report=latest.report,
            events=np.concatenate([np.zeros(0), *self._events.values()])[: int(summary.events)],
        )

    def _foresee(self, latest: _Checkpoint, attempts: float) -> None:
        """Tell the tiers what the rest of the run will cost, if its number of steps is known."""
        done = latest.report.summary.attempts
        # The first stretch is mostly saving, so the second sets the pace.
        if self._stepper.counts_steps and 0 < done - attempts <= _FIRST_INTERPRETED:
            self._tiers.foresee(_WORK_A_SECOND * latest.seconds / attempts * (self._targets[-1] - done))

    def read_failed_step(self) -> None:
        """After `run`, with JAX's switches on."""
        if self._last_checkpoint.report.summary.code in _MAY_BE_NAN:
            carry = self._bundling.parted(self._last_checkpoint.carry)
            stepper = self._frozen.thaw(jax.device_put(self._data))
            with host_factors.kept(), debugging.switched_on():
                stepper.read_failed_step(carry)

    def _on_device(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if self._device is None else jax.default_device(self._device)

    def _plan(self, rows_saved: int, attempts: float) -> Plan:
        if self._each_step_from is None:
            targets = self._targets[rows_saved:]
        elif rows_saved == 0:
            targets = np.array([self._each_step_from])
        else:
            return Plan(attempts=attempts, rows=np.inf, saves_each_step=True, targets=self._targets)
        return Plan(attempts=attempts, rows=len(targets), saves_each_step=False, targets=targets)

    def _next(self, carry: Data | None, rows_saved: int, attempts: float) -> _Checkpoint:
        plan = self._plan(rows_saved, min(attempts, self._stepper.longest_stretch))
        if carry is None:
            carry = self._bundling.zeros()
            plan = plan._replace(is_first=True)
        capacity = _capacity(self._n)
        clock = Clock()
        work = self._tiers.work
        with hearing_ctrl_c(), threads_for(self._stepper), self._on_device():
            carry, rows, packed = loops.stretch.by(
                self._tiers, self._frozen, self._data, carry, plan.packed(capacity)
            )
            if not isinstance(packed, np.ndarray):
                self._meanwhile()
            rows = np.asarray(rows)
            report = Report.unpacked(np.asarray(packed), len(self._stepper.start))
        # Python's stretches must not depend on the clock, since XLA takes over at the start of one.
        seconds = (self._tiers.work - work) / _WORK_A_SECOND
        if not isinstance(packed, np.ndarray):
            seconds = clock.spent_since_compiling
            self._speed.has_compiled = True
        done = int(report.rows_saved)
        self._saved.write(rows_saved, rows[:done])
        if report.summary.events > (known := sum(map(len, self._events.values()))):
            self._events[known] = report.events_from(known)
        fell_short = done < plan.rows and done < capacity
        return _Checkpoint(
            carry=carry,
            rows_saved=rows_saved + done,
            reached=rows[done] if fell_short else None,
            report=report,
            seconds=seconds,
        )

    def _is_over(self, latest: _Checkpoint) -> bool:
        if latest.reached is None:
            return self._each_step_from is None and latest.rows_saved == len(self._targets)
        summary = latest.report.summary
        return bool(summary.code != RUNNING or summary.t >= self._targets[-1])

    def _ended(self, latest: _Checkpoint, status: Status) -> _Checkpoint:
        # The last step may have passed more saved times than its stretch had room for.
        while latest.reached is None and not self._is_over(latest):
            latest = self._next(latest.carry, latest.rows_saved, attempts=0.0)
        if latest.report.summary.code != RUNNING:
            return latest
        summary = latest.report.summary._replace(code=code_of(status))
        return latest._replace(report=latest.report._replace(summary=summary))
