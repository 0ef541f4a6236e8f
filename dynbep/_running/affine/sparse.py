"""The FBF flow on a large sparse affine problem, run on the host with sparse factors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._integrators.bdf import AT_NODES, BDF, LONGEST_SHARE, NODES, WEIGHTS
from ..._integrators.piecewise_affine import PiecewiseAffine, sparse_matrix
from ..._numerics.arrays import EPS, remember
from ..._numerics.budget import one_thread
from ..._numerics.factors import Breakdown
from ..._outcomes import Status
from ..._problems.posed import Posed
from ..._schedules.schedule import quick_values
from ...flows import FBF
from .. import speed
from ..prepare import schedules_in
from ..stepper import HUGE, RUNNING, SLIVER, Limits, Summary, code_of
from .on_box import AffineOnBox

# Below this many unknowns, compiled dense steps are faster than Python's overhead.
SPARSE_FROM = 150


@dataclass
class SparseFlow:
    step: Callable[[Any], Any]
    penalty: Callable[[Any], Any]
    field: PiecewiseAffine
    start: np.ndarray
    limits: Limits
    jumps: np.ndarray

    @classmethod
    def of(
        cls, posed: Posed, flow: FBF, problem: AffineOnBox, limits: Limits, jumps: np.ndarray | None
    ) -> "SparseFlow | None":
        """None unless the problem is large and sparse, and the schedules are formulas."""
        (level, *others), n = problem, posed.dim
        if n < SPARSE_FROM or not level.linear or any(each.callables for each in schedules_in(flow)):
            return None
        (matrix,) = remember(posed.statement.lower, "sparse matrix", lambda: (sparse_matrix(level, n),))
        if matrix is None:
            return None
        field = PiecewiseAffine(matrix, level.host_constant(n), *map(np.asarray, others))
        return cls(
            quick_values(flow.step),
            quick_values(flow.penalty),
            field,
            np.asarray(posed.start),
            limits,
            np.r_[[] if jumps is None else jumps, np.inf],
        )

    def _tune(self, t: float) -> None:
        step = float(self.step(t))
        self.field.tune(step, step * float(self.penalty(t)))

    def _row(self, t: float, x: np.ndarray, method: BDF | None) -> np.ndarray:
        """`method` has just stepped past t, or is None before its first step."""
        self._tune(t)
        move = self.field.move(x)[0]
        y = np.clip(x + move, self.field.lower, self.field.upper)
        field = self.field.forward(move)
        motion = speed.Motion(field=field, slope=field, doubt=0.0)
        if method is not None:
            points = method.combine(method.basis(method.t + method.h * (speed.THIRDS - 1)))
            doubt = speed.slope_error(points, method.error, method.h, self.limits.rtol, self.limits.atol)
            motion = speed.Motion(field=field, slope=method.slope(t), doubt=doubt)
        return np.concatenate([[t, 3 * self.field.evaluations, speed.resolved(motion)[1]], x, y])

    def _restart(self, t: float, x: np.ndarray) -> BDF:
        """Differences taken across a jump would mean nothing."""
        self._tune(t + 8 * EPS * (1 + t) * (t in self.jumps))
        slope = self.field.forward(self.field.move(x)[0])
        return BDF(t, x, slope, self.limits._replace(since=t).first_step, self.limits.rtol, self.limits.atol)

    def _correct(self, t: float, *equation: Any) -> np.ndarray | None:
        self._tune(t - 8 * EPS * (1 + t) * (len(self.jumps) > 1 and t in self.jumps))
        try:
            return self.field.correct(*equation)
        except (Breakdown, np.linalg.LinAlgError):
            self.field.factors = None
            return None

    def run(
        self, targets: np.ndarray | None, watch: Callable[[float], None]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What `driver.in_chunks` returns. Without `targets`, every step is saved."""
        limits, code, steps, rejected = self.limits, RUNNING, 0, 0
        t, x, total, total_weight = limits.since, self.start, np.zeros(len(self.start)), 0.0
        with one_thread(), np.errstate(all="ignore"):
            rows = [self._row(t, x, None)] if targets is None or targets[0] == t else []
            method = self._restart(t, x)
            try:
                while code == RUNNING and t < limits.until:
                    barrier = min(limits.until, self.jumps[self.jumps.searchsorted(t, "right")])
                    end = t + min(method.wanted, limits.max_step, LONGEST_SHARE * (1 + t))
                    end = (
                        barrier
                        if end > barrier - SLIVER * (barrier - t) and barrier - t <= limits.max_step
                        else end
                    )
                    if not method.attempt(end, self._correct):
                        rejected += 1
                        if not method.wanted > 4 * EPS * max(t, 1e-12):
                            finite = np.isfinite(self.field.step * self.field.c)
                            code = code_of(Status.STEP_SIZE_COLLAPSED if finite else Status.NOT_FINITE)
                    elif not np.abs(method.x).sum() < HUGE:
                        code = code_of(Status.DIVERGED)
                    else:
                        due = (
                            np.array([end])
                            if targets is None
                            else targets[len(rows) : targets.searchsorted(end, "right")]
                        )
                        if len(due):
                            points = method.combine(method.basis(due))
                            rows += [self._row(*each, method) for each in zip(due, points, strict=True)]
                        nodes = t + (end - t) * (NODES + 1) / 2
                        weights = self.step(nodes) * WEIGHTS * (end - t)
                        total, total_weight = (
                            total + method.combine(weights @ AT_NODES[method.order]),
                            total_weight + weights.sum(),
                        )
                        t, x, steps = end, method.x.copy(), steps + 1
                        method = self._restart(t, x) if t == barrier < limits.until else method
                        watch(t)
                    if code == RUNNING and steps + rejected >= limits.max_steps:
                        code = code_of(Status.MAX_STEPS)
            except KeyboardInterrupt:
                code = code_of(Status.INTERRUPTED)
                rows = [row for row in rows if row[0] <= t]
            last, calls = self._row(t, x, method if steps else None), self.field.evaluations
        summary = Summary(t, code, steps, rejected, 2 * calls, calls, 0.0, -1.0)
        return (
            np.reshape(rows, (-1, len(last))),
            last,
            np.r_[summary, total / total_weight if total_weight else self.start],
        )
