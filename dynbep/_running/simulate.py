"""Running a flow."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .._base.arguments import as_array, as_count, as_number, as_plain, as_positive, flattened, require
from .._base.arrays import Array, ArrayLike, Scalar
from .._integrators.choice import Choice, choose_integrator, has_exact_resolvent_on_range
from .._jax.entry import entry_point
from .._method.bound import BoundMethod
from .._method.brownian import SAME_TIME, Grid
from .._method.draws import Randomness
from .._method.flat_flow import FlatFlow, NoisyFlow, joined_state, packing_of, with_noise
from .._method.flow import Flow
from .._problems.posed import Posed
from .._problems.problems import Problem
from .._problems.structure import Structure
from .._schedules.landmarks import landmarks, on_host, step_ends
from .._schedules.schedule import ScheduleLike
from ..flows import FBF
from . import driver
from .accuracy import Aim
from .bind import bind
from .flow_stepper import FlowStepper, rehearse_flow
from .limits import Limits
from .noise import as_seed, checked, seed_of
from .noisy_stepper import NoisyStepper, NoisySteps
from .resuming import End, posed_from
from .run import Options, Run, Stats, Times
from .saving import keeps_for, require_room, times_to_save
from .schedules import schedules_in
from .stopping import read_stop
from .trajectory import Trajectory
from .users_methods import explaining, is_users, with_reading

if TYPE_CHECKING:
    import diffrax


class Default(float):
    """A default that the flow or the problem's units may change. The same number from a caller is used as it is."""


UNTIL = Default(1e8)
ATOL = Default(1e-9)
# A flow that does not suit its problem may oscillate for ever, at a cost in proportion to the time.
_UNSUITED_HORIZON = 1e2
# About how many rows a flow saves if it saves each step.
_USUAL_STEPS = 2000
# An x below this share of the size that the data suggest is 0 but for rounding.
_ROUNDED_ZERO = 1e-14


@dataclasses.dataclass(frozen=True, kw_only=True)
class FlowOptions(Options[Flow]):
    kind = "flow"
    until: float
    save: ArrayLike
    rtol: float
    atol: ArrayLike
    solver: "diffrax.AbstractSolver | None" = None
    max_steps: int = 10_000_000
    max_step: float | None = None
    jumps: ArrayLike = ()

    def require_kind(self, method: object) -> None:
        require(method, Flow, "flow", "a flow such as flows.FBF() (schemes go to `iterate`)")

    def times(self, method: Flow, structure: Structure, n: int, suits: bool) -> Times:
        since, until = span_of(self.since, self.until)
        least = until  # so a given horizon is never cut
        saved = times_to_save(self.save, until, n, whole=False, first=since)
        if self.until is UNTIL:  # as far as this flow gets in good time, or to the last time that is listed
            least = float(saved[-1]) if saved is not None and np.ndim(self.save) else since
            until = min(until, max(since + _default_duration(method, structure, suits), least))
            saved = times_to_save(self.save, until, n, whole=False, first=since)
        # A row at a node of the Brownian path's grid needs no further draws.
        if self._is_noisy(method) and saved is not None and np.ndim(self.save) == 0:
            grid = Grid.between(since, until)
            saved = np.unique(grid.node(np.round(grid.place(saved))))
        return Times(
            first=since, horizon=until, saved=saved, least_horizon=least, schedules_span=(since, until)
        )

    def stepper(
        self, bound: BoundMethod[Flow], posed: Posed, structure: Structure, times: Times
    ) -> FlowStepper:
        flow = bound.method
        limits = self._limits(posed, times)
        is_noisy = self._is_noisy(flow)
        is_inclusion = flow.is_inclusion(structure)
        with explaining(flow):
            bound = bound._replace(method=self._as_integrated(bound, posed, times))
        # Ours with a `backward` can also take a smooth problem by resolvents.
        if not (is_inclusion or is_users(flow) or self.solver is not None) and "backward" in flow._hooks:
            is_inclusion = is_noisy or has_exact_resolvent_on_range(bound)
            bound = bound._replace(
                setting=dataclasses.replace(bound.setting, prefers_resolvents=is_inclusion)
            )
        bound = with_reading(bound, flow, functools.partial(rehearse_flow, is_inclusion=is_inclusion))
        if is_inclusion and self.solver is not None:
            raise ValueError(
                f"With constraints, nonsmooth data or a `backward`, {flow._name} is an inclusion and not an ODE, so "
                "it moves by resolvent steps. Leave `solver` out."
            )
        randomness = None
        if is_noisy:
            grid = Grid.between(times.first, times.horizon)
            randomness = Randomness(as_seed(self.seed), grid=grid)
            is_refined = bool(limits.max_step < grid.longest * (1 - SAME_TIME))
            saves_within_steps = is_refined or np.ndim(self.save) > 0 or "event" in flow._hooks
            choice = Choice(
                NoisySteps(
                    is_refined=is_refined,
                    saves_within_steps=saves_within_steps,
                    is_inclusion=is_inclusion,
                    solver=self.solver,
                )
            )
        else:
            choice = choose_integrator(bound, self.solver, is_inclusion, times.horizon)
        stepper = (NoisyStepper if is_noisy else FlowStepper)(
            flow=bound.method,
            setting=bound.setting,
            start=bound.start if self.resumed is None else self.resumed.x,
            reading=bound.reading,
            randomness=randomness,
            limits=limits.packed(),
            jumps=_jumps(flow, self.jumps, times),
            stop=None,
            may_repel=bound.is_doubted or bound.reading is not None or flow._wrapped is not None,
            keeps=keeps_for(bound, _USUAL_STEPS if times.saved is None else len(times.saved)),
            **choice._asdict(),
        )
        if self.resumed is not None:
            stepper = stepper.replace(resumed=_resumed_state(self.resumed, stepper))
        if self.stop is not None:
            stepper = stepper.replace(stop=read_stop(self.stop, posed.shape, stepper.offered))
        require_room(len(times.targets), 2 * stepper.packing.size)  # those of the looser run too
        return stepper

    def _as_integrated(self, bound: BoundMethod[Flow], posed: Posed, times: Times) -> Flow:
        """The flow with one vector as its state, and with its noise."""
        flow = bound.method
        if "after_event" in flow._hooks and "event" not in flow._hooks:
            raise TypeError(f"{flow._name} has `after_event`, but no `event` that says when.")
        if self.noise is not None:
            deviation = checked(self.noise, "noise", "nonnegative", "t", posed, times.schedules_span)
            return with_noise(flow, deviation, bound.setting, bound.start)
        if not is_users(flow) and flow._wrapped is None:
            return flow
        packing = packing_of(flow, bound.setting, bound.start)
        is_vector = packing.structure.num_nodes == 1 and len(packing.shapes[0]) == 1
        has_more_to_check = flow._hooks - {"reported"}
        return flow if is_vector and not has_more_to_check else FlatFlow(flow, packing)

    def _is_noisy(self, flow: Flow) -> bool:
        return self.noise is not None or "diffusion" in flow._hooks

    def aim(self, posed: Posed) -> Aim:
        if isinstance(self.atol, Default):
            return Aim(rtol=float(self.rtol), atol=0.0, zero=_ROUNDED_ZERO * posed.lengths.unit)
        return Aim(rtol=float(self.rtol), atol=self._atol(posed), zero=0.0)

    def stats(self, run: Run) -> Stats:
        assert isinstance(run.stepper, FlowStepper)
        atol = self._atol(run.posed)
        solver = run.stepper.integrator.name
        if run.stepper.randomness is not None:
            noise = (
                run.stepper.flow.deviation if isinstance(run.stepper.flow, NoisyFlow) else "its own diffusion"
            )
            return {"solver": solver, "noise": str(noise), "seed": seed_of(run.stepper.randomness)}
        return {
            "solver": solver,
            "rtol": float(self.rtol),
            "atol": atol if np.ndim(atol) else as_number(atol),
        }

    def _atol(self, posed: Posed) -> Scalar:
        if isinstance(self.atol, Default):
            return self.atol * posed.lengths.unit
        if np.ndim(as_plain(self.atol, "atol")) == 0:
            return as_positive(self.atol, "atol")
        each = as_array(flattened(self.atol), "atol", (1,))
        if len(each) != posed.dim or not (each > 0).all():
            raise ValueError(
                f"`atol` must be a positive number, or hold one for each of the {posed.dim} unknowns."
            )
        return each

    def _limits(self, posed: Posed, times: Times) -> Limits:
        max_steps = as_count(self.max_steps, "max_steps")
        max_step = np.inf
        if self.max_step is not None:
            max_step = float(as_array(as_plain(self.max_step, "max_step"), "max_step", (0,), infinite=True))
        if not max_step > 0:
            raise ValueError(f"`max_step` must be positive, but is {max_step:g}.")
        needed = (times.horizon - times.first) / max_step
        if needed > max_steps and self.stop is None:
            raise ValueError(
                f"With `max_step` = {max_step:g}, it takes {needed:.3g} steps to reach t = {times.horizon:g}, and "
                f"`max_steps` is {max_steps:.3g}. Give a smaller `until`, or raise one of the two."
            )
        return Limits(
            since=times.first,
            until=times.horizon,
            rtol=_plain_number(self.rtol, "rtol"),
            max_steps=max_steps,
            max_evaluations=np.inf,
            max_step=max_step,
            step_scale=1.0,
            heeds_stop=1.0,
            atol=self._atol(posed) * np.ones(posed.dim),
        )


def _resumed_state(end: End, stepper: FlowStepper) -> Array | None:
    """None where the earlier run had nothing but x, from which this flow makes its own state."""
    flow = stepper.flow
    saved = stepper.blank_row
    fits = len(end.state) == len(joined_state(flow, saved.x, saved.state)) and end.kind == "flow"
    begins_with_x = np.array_equal(end.state[: len(end.x)], end.x)
    if fits and (end.is_of(flow, "flow") or (begins_with_x and "reported" not in flow._hooks)):
        return end.state
    if not len(end.state) and not saved.state.size:
        return None
    if not end.is_of(flow, "flow") and len(end.state) <= len(end.x):
        return None
    raise end.misfit(flow)


def _plain_number(value: float, name: str, or_zero: bool = False) -> float:
    return float(as_positive(as_plain(value, name), name, or_zero=or_zero))


def span_of(since: float, until: float) -> tuple[float, float]:
    since, until = _plain_number(since, "since", or_zero=True), _plain_number(until, "until")
    if not until > since:
        raise ValueError(f"`until` must be above `since` = {since:g}, but is {until:g}.")
    return since, until


def _default_duration(flow: Flow, structure: Structure, suits: bool) -> float:
    if not suits:
        return _UNSUITED_HORIZON
    if structure._left_open:
        raise TypeError(
            f"The default horizon of {type(flow).__name__} depends on whether it suits the problem, which "
            "cannot be told from traced data. Give `until`."
        )
    return float(flow.default_horizon(structure))


def _jumps(flow: Flow, given: ArrayLike, times: Times) -> Array | None:
    """The times at which steps must end although no trace shows them, or None."""
    pieces = [landmarks(part, *times.schedules_span) for each in schedules_in(flow) for part in on_host(each)]
    if np.size(as_plain(given, "jumps")):
        pieces.append(np.ravel(as_array(given, "jumps")))
    return step_ends(pieces, *times.schedules_span) if pieces else None


@entry_point
def simulate(
    problem: Problem,
    flow: Flow = FBF(),  # noqa: B008 (immutable)
    *,
    start: ArrayLike | Trajectory | None = None,
    until: float = UNTIL,
    save: ArrayLike = 200,
    rtol: float = 1e-6,
    atol: ArrayLike = ATOL,
    solver: "diffrax.AbstractSolver | None" = None,
    throw: bool = True,
    max_steps: int = 10_000_000,
    max_step: float | None = None,
    jumps: ArrayLike = (),
    since: float = 0,
    stop: Callable[..., ArrayLike] | None = None,
    noise: "ScheduleLike | None" = None,
    seed: ArrayLike = 0,
) -> Trajectory:
    """Integrate a flow.

    Parameters
    ----------
    problem : BilevelProblem or EquilibriumProblem
    flow : Flow
    start : array_like or Trajectory, optional
        By default the problem's own, or else the point of the domain nearest 0. From a run, it goes on from that
        run's last time and whole state.
    until : float
        The last time. Left out, it is shorter for a flow that oscillates or does not suit the problem.
    save : int, array_like or "all"
        A count of log-spaced points, the times to keep, or every step.
    rtol : float
        The relative tolerance of a step. The path is held to 100 times that, each unknown on its own scale, and
        the run is made again with tighter steps if it is further off.
    atol : float or array_like
        The absolute tolerance, or one for each unknown. An error of 100 times it is allowed besides. Left out, it
        follows from the problem's data and from each unknown's motion.
    solver : diffrax.AbstractSolver, optional
        Any Diffrax solver for ODEs. By default one is chosen from the problem's size and sparsity.
    throw : bool
        Whether a failed run raises. Otherwise it is returned with its status.
    max_steps : int
        The most steps to attempt.
    max_step : float, optional
        The longest step.
    jumps : array_like
        Times at which NumPy code is discontinuous. Those of formulas and of JAX code are found.
    since : float
        The first time.
    stop : callable, optional
        The run ends at the first zero of `stop(t, x)`, with the status "stopped". A function of more arguments gets
        them by name, from `t`, `x`, `y`, `velocity`, `state` and the flow's schedules.
    noise : number, str or callable, optional
        The schedule σ of σ(t)dW, which is added to x, or to the velocity of a flow of second order. A noisy run
        takes at least 1,000 steps, whatever `rtol` is, and `max_step` refines them along the same Brownian path.
    seed : int
        Of that path.

    Returns
    -------
    Trajectory

    Raises
    ------
    SolverError
        If the run fails and `throw` is set. Its `trajectory` holds the run so far.
    Interrupted
        On Ctrl-C, also with the `trajectory`.

    Examples
    --------
    >>> import dynbep
    >>> dynbep.simulate(dynbep.catalog.line()).final.round(4).tolist()
    [3.0, 1.0]
    """
    posed, resumed, since = posed_from(problem, start, since)
    options = FlowOptions(
        resumed=resumed,
        noise=noise,
        seed=seed,
        until=until,
        save=save,
        rtol=rtol,
        atol=atol,
        solver=solver,
        max_steps=max_steps,
        since=since,
        max_step=max_step,
        jumps=jumps,
        stop=stop,
    )
    return driver.trajectory_of(bind(posed, flow, options), throw)
