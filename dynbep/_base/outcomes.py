"""How a computation ends: statuses, the error that carries them, and the package's warning."""

import enum
import sys
import traceback
import warnings
from typing import Any


class Status(enum.StrEnum):
    """Why a run or a solve stopped. Each member compares equal to its lower-case name.

    The manual lists those of a run under "Running", and those of `solve` under "Stating a problem".
    """

    COMPLETED = "completed"
    STOPPED = "stopped"
    CONVERGED = "converged"
    DIVERGED = "diverged"
    NOT_FINITE = "not_finite"
    INNER_SOLVER_FAILED = "inner_solver_failed"
    STEP_SIZE_COLLAPSED = "step_size_collapsed"
    MAX_STEPS = "max_steps"
    INTERRUPTED = "interrupted"
    ERROR = "error"
    INACCURATE = "inaccurate"
    NO_SOLUTION = "no_solution"
    UNBOUNDED = "unbounded"

    @property
    def ok(self) -> bool:
        """Whether the computation did what was asked."""
        return self in (Status.COMPLETED, Status.STOPPED, Status.CONVERGED)

    def __repr__(self) -> str:
        return repr(self.value)


class SolverError(RuntimeError):
    """A failed computation.

    Parameters
    ----------
    message : str
    trajectory : Trajectory, optional
        The run up to its last good point.
    solution : Solution, optional
        The best point that `solve` found.
    """

    def __init__(self, message: str, *, trajectory: Any = None, solution: Any = None) -> None:
        super().__init__(message)
        self.trajectory = trajectory
        self.solution = solution

    @property
    def status(self) -> Status:
        """That of the trajectory or the solution."""
        result = self.solution if self.trajectory is None else self.trajectory
        return Status.INNER_SOLVER_FAILED if result is None else result.status


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run.

    Parameters
    ----------
    trajectory : Trajectory
        The run so far.
    trajectories : list of Trajectory, optional
        After a sweep, every run in its place: finished, or with the status "interrupted".
    """

    def __init__(self, trajectory: Any, trajectories: list[Any] | None = None) -> None:
        super().__init__(trajectory.message)
        self.trajectory = trajectory
        self.trajectories = trajectories or [trajectory]

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.trajectory, self.trajectories)


class DynbepWarning(UserWarning):
    """The computation goes on, but perhaps not as the caller expects."""


def is_our_mistake(error: Exception) -> bool:
    """Whether it is a slip in this package's own code, which no handler may report as bad input."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    is_slip = isinstance(error, NameError | AttributeError | AssertionError)
    return is_slip and frames[-1].f_globals.get("__name__", "").partition(".")[0] in ("dynbep", "discrete")


_INSIDE = ("dynbep", "discrete", "equinox", "jax", "diffrax", "contextlib", "functools")


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package and the libraries that it runs through."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _INSIDE:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, DynbepWarning, stacklevel=level)
