"""Growth that a flow's steps cannot show, and so neither can those of the run that checks it.

A path can come within its tolerance of a rest point, or of a slow curve, that repels it then or later. Long implicit
steps damp what is left, or rounding erases it, and both runs stay where the true path leaves. So we look for the
Jacobian's growing modes among those that the path has excited, and let an error of one tolerance grow at their rate.
"""

import functools
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import TINY, Array, namespace, scrambled
from .._jax.frozen import Data, Frozen
from .._jax.host_calls import call_host
from .._jax.tiers import Tiered
from .._linalg.krylov import arnoldi
from .._method.flat_flow import joined_state
from .._method.ledgers import Ledger
from .._method.levels import Levels
from .accuracy import GAIN
from .flow_reader import change_of
from .flow_stepper import FlowStepper
from .layout import STEP, TIME, Row, points_of, with_points_moved
from .limits import Limits

A = TypeVar("A", bound=Array)
# The run is cut into so many intervals, and up to this many modes are read in each.
_INTERVALS = 12
_MODES = 20
# Where one grows, the field is averaged over these shares of the interval, since a coefficient may oscillate.
_SPREAD = (np.arange(64) + 0.5 + scrambled(64, np) / 2) / 64
# A step of this many times a mode's own time does not follow it.
_UNRESOLVED = 2.0
# The share to which a Jacobian is known, since that of NumPy code comes from differences.
_ACCURACY = 1e-10
# A rate counts if it is so many times its own error.
_SURE = 10.0
# An inclusion's field is read from a forward-backward step of this length.
_INSTANT = 1e-7
# The growth whose square is still a float.
_MOST_EXPONENT = 200.0


def _fastest_hidden(matrices: np.ndarray, fields: np.ndarray, steps: np.ndarray, floor: float) -> np.ndarray:
    """For each of Arnoldi's matrices, the largest rate of a hidden mode, or 0."""
    m = fields.shape[1]
    is_finite = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(fields).all(axis=1)
    matrices = np.where(is_finite[:, None, None], matrices, 0.0)
    least = _ACCURACY * (np.linalg.norm(matrices, axis=(1, 2)) + floor)
    rates = np.zeros(len(matrices))
    may_grow = np.linalg.eigvals(matrices[:, :m]).real.max(axis=1) > _SURE * least
    for k in np.flatnonzero(may_grow):
        values, right = np.linalg.eig(matrices[k, :m])
        left = np.linalg.pinv(right, rcond=0.0)
        errors = np.linalg.norm(left, axis=1) * (np.abs(matrices[k, m, -1] * right[-1]) + least[k])
        is_at_rest = np.abs(left @ fields[k]) <= np.abs(values)
        is_hidden = is_at_rest | (np.abs(values) > _UNRESOLVED / steps.flat[k])
        rates[k] = np.max(values.real, where=is_hidden & (values.real > _SURE * errors), initial=0.0)
    return rates.reshape(steps.shape)


@functools.partial(Tiered, static=1)
def _in_modes(frozen: Frozen[FlowStepper], data: Data, times: Array, vectors: Array) -> tuple[Array, Array]:
    """The Jacobian and the field, in the Krylov space of the motion and in units of the tolerance.

    Each sample has some times, and three vectors: the state, its tolerance and its motion.
    """
    stepper = frozen.thaw(data)

    def field(t: Array, state: Array) -> Array:
        levels = Levels(stepper.setting, Ledger())
        change = change_of(stepper.flow, levels, t, _INSTANT, state, len(stepper.start), stepper._inclusion)
        return (change - state) / _INSTANT if stepper._inclusion else change

    def projected(sample: tuple[Array, Array]) -> tuple[Array, Array]:
        times, (state, tolerance, motion) = sample

        def mean(state: Array) -> Array:
            return (
                field(times[0], state)
                if len(times) == 1
                else lax.map(lambda t: field(t, state), times).mean(0)
            )

        value, slope = jax.linearize(mean, state)
        basis, matrix = arnoldi(
            lambda way: slope(way * tolerance) / tolerance, motion / tolerance, min(len(state), _MODES)
        )
        return matrix, basis @ (value / tolerance) / np.sqrt(len(state))

    return lax.stop_gradient(lax.map(projected, (times, vectors)))


class _Samples:
    """Of a run, or of stacked runs with the same times. Each interval is read at the first row from its end on."""

    def __init__(self, stepper: FlowStepper, limits: Limits, start: Array, rows: Array) -> None:
        self.stepper = stepper
        self.xp = xp = namespace(rows)
        self.times = times = rows[..., TIME].reshape(-1, rows.shape[-2])[0]
        shares = np.arange(_INTERVALS + 1) / _INTERVALS
        self.knots = xp.minimum(
            limits.since + xp.expm1(shares * xp.log1p(times[-1] - limits.since)), times[-1]
        )
        self.chosen = xp.searchsorted(times, self.knots[1:])

        path = Row.unpacked(rows, stepper.packing)
        states = joined_state(stepper.flow, path.saved.x, path.saved.state)
        # A mode that the path has not excited stays at 0, however fast it would grow.
        motion = (1.5 + scrambled(len(times), np)) @ (states - states[..., -1:, :])
        if not stepper._maps_state_to_x:
            motion += xp.concatenate([start - path.saved.x[..., -1, :], 0 * path.saved.state[..., -1, :]], -1)
        states = states[..., self.chosen, :]
        tolerances = limits.atol_of(motion).reshape(*[1] * motion.ndim, -1) + limits.rtol * xp.abs(states)
        self.vectors = xp.stack(xp.broadcast_arrays(states, tolerances, motion[..., None, :]), axis=-2)
        self.steps = rows[..., self.chosen, STEP]

    def _rates_at(self, times: Array, steps: Array) -> Array:
        each = self.xp.tile(times, (steps.size // _INTERVALS, 1))
        vectors = self.vectors.reshape(len(each), 3, -1)
        modes = _in_modes(self.stepper.frozen, self.stepper.data, each, vectors)
        find = functools.partial(_fastest_hidden, floor=self.stepper._inclusion / _INSTANT)
        if self.xp is jnp:
            return call_host(find, steps, *modes, lax.stop_gradient(steps))
        return find(np.asarray(modes[0]), np.asarray(modes[1]), np.asarray(steps))

    @functools.cached_property
    def is_growing(self) -> Array:
        """For each interval."""
        try:
            return self._rates_at(self.times[self.chosen, None], self.steps + TINY) > 0
        except (TypeError, ValueError):
            if self.stepper.integrator.needs_derivatives:
                raise
            return np.zeros(self.steps.shape, bool)  # the field has no forward mode

    def exponents(self) -> Array:
        """Of the growth up to each row."""
        xp, begins, lengths = self.xp, self.knots[:-1], self.xp.diff(self.knots)
        rates = self._rates_at(
            begins[:, None] + lengths[:, None] * _SPREAD[None], xp.full(self.steps.shape, np.inf)
        )
        return xp.clip(self.times[:, None] - begins[None], 0.0, lengths[None]) @ (self.is_growing * rates)


def grows_unseen(stepper: FlowStepper, limits: Limits, starts: np.ndarray, rows: np.ndarray) -> Array:
    """For each of the stacked runs, whether it may."""
    return (
        _Samples(stepper, limits, starts, rows).is_growing.any(-1)
        if _is_watched(stepper)
        else np.zeros(1, bool)
    )


def with_hidden_growth(stepper: FlowStepper, limits: Limits, rows: A, looser: A) -> A:
    """The `looser` rows, further off by what may have grown unseen."""
    if not _is_watched(stepper):
        return looser
    samples = _Samples(stepper, limits, stepper.start, rows)
    xp = samples.xp

    def moved() -> A:
        factors = xp.expm1(xp.minimum(samples.exponents(), _MOST_EXPONENT))
        tolerances = limits.atol[None] + limits.rtol * xp.abs(points_of(rows, len(stepper.start)))
        return cast(A, with_points_moved(looser, GAIN * factors[:, None] * tolerances))

    if xp is jnp:
        return lax.cond(samples.is_growing.any(), moved, lambda: looser)
    return moved() if samples.is_growing.any() else looser


def _is_watched(stepper: FlowStepper) -> bool:
    return stepper.may_repel and stepper.keeps.state
