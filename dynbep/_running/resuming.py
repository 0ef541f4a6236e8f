"""Going on from the end of another run."""

from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import ArrayLike
from .._base.outcomes import Status
from .._method.method import Method
from .._problems.posed import Posed, pose
from .._problems.problems import Problem
from .trajectory import UNDER_TRANSFORMATION, Trajectory


class End(NamedTuple):
    method: str
    kind: str
    x: np.ndarray
    time: float
    # The number of a scheme's next iteration.
    n: float
    # NaN where it was not kept.
    previous: np.ndarray
    # A flow's whole state, or a scheme's memory, as one vector. It is empty where it was not kept.
    state: np.ndarray

    def is_of(self, method: Method, kind: str) -> bool:
        return (self.method, self.kind) == (method._name, kind)

    def misfit(self, method: Method) -> ValueError:
        return ValueError(
            f"`start` is a run of the {self.method} {self.kind}, whose saved state does not fit {method._name}. To "
            "go on from its point alone, give its `final` as `start` and its last time as `since`."
        )


def _from_last_row(run: Trajectory) -> dict[str, np.ndarray]:
    """A file of an earlier release has nothing else."""
    if not np.array_equal(run.x[-1], run.final):
        raise ValueError("`start` was saved without its last state. Run it again, or give its `final`.")
    state = np.concatenate([np.zeros(0), *(np.ravel(leaf[-1]) for leaf in jax.tree.leaves(run.state))])
    previous = np.ravel(run.final) - (
        0.0 if run.kind == "flow" else np.nan if run._motion is None else run._motion[-1]
    )
    clock = np.array([run.times[-1], 1 + run.times[-1] / run.stats.get("h", 1.0)])
    return {"clock": clock, "origin": np.ravel(run.x[0]), "previous": previous, "state": state}


def posed_from(
    problem: Problem, start: ArrayLike | Trajectory | None, since: float
) -> tuple[Posed, End | None, float]:
    """With the first time. The problem's constants are those of the earlier run, so that the schedules go on too."""
    if not isinstance(start, Trajectory):
        return pose(problem, start), None, since
    if start._is_batched_or_traced or start.message == UNDER_TRANSFORMATION:
        raise ValueError(
            "`start` is a run under a JAX transformation, which keeps no last state. Give its `final`."
        )
    if since or start.status is Status.ERROR:
        raise ValueError(
            "`start` is a run, which must have begun, and whose last time takes the place of `since`."
        )
    end = start._end or _from_last_row(start)
    time, n = end["clock"].tolist()
    resumed = End(
        method=start.method,
        kind=start.kind,
        x=np.ravel(start.final),
        time=time,
        n=n,
        previous=end["previous"],
        state=end["state"],
    )
    return pose(problem, end["origin"].reshape(np.shape(start.final))), resumed, time
