"""Growth that a flow's steps cannot show, and so neither can those of the run that checks it.

A path can come within its tolerance of a rest point, or of a slow curve, that repels it then or later. Long implicit
steps damp what is left, or rounding erases it, and both runs stay where the true path leaves. So we look for the
Jacobian's growing modes among those that the path has excited, and let an error of one tolerance grow at their rate.
"""

import functools
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, namespace, scrambled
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
# Up to so many modes are read. The run is cut into more intervals if there are few, whose eigenvalues cost little.
_MODES = 20
_FEW_MODES = 8
_INTERVALS = {"few": 32, "many": 12}
# Where one grows, the field is averaged over these shares of the interval, since a coefficient may oscillate.
_SPREAD = (np.arange(64) + 0.5 + scrambled(64, np) / 2) / 64
# A mode is hidden below the first share of the path's size. Below the second it may be, or may just be passing 0.
_HIDDEN = 1e-6
_FAINT = 3e-3
# A step of this many times a mode's own time does not follow it.
_UNRESOLVED = 2.0
# The share to which a Jacobian is known, since that of NumPy code comes from differences.
_ACCURACY = 1e-10
# A rate counts if it is so many times its own error.
_SURE = 10.0
# An inclusion's field is read from a forward-backward step of this length.
_INSTANT = 1e-7
# Twice this growth, squared, is still a float.
_MOST_EXPONENT = 100.0


class _Growth(NamedTuple):
    """Of the growing modes of each sample: the largest rate or 0, and the least size or infinity."""

    rate: Array
    size: Array


def _growth(matrices: np.ndarray, fields: np.ndarray, steps: np.ndarray, floor: float) -> np.ndarray:
    """The two fields of a `_Growth`, from Arnoldi's matrices. A mode that the steps do not follow has the size 0."""
    m = fields.shape[1]
    is_finite = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(fields).all(axis=1)
    matrices = np.where(is_finite[:, None, None], matrices, 0.0)
    least = _ACCURACY * (np.linalg.norm(matrices, axis=(1, 2)) + floor)
    found = np.outer([0.0, np.inf], np.ones(len(matrices)))
    for k in np.flatnonzero(np.linalg.eigvals(matrices[:, :m]).real.max(axis=1) > _SURE * least):
        values, right = np.linalg.eig(matrices[k, :m])
        left = np.linalg.pinv(right, rcond=0.0)
        errors = np.linalg.norm(left, axis=1) * (np.abs(matrices[k, m, -1] * right[-1]) + least[k])
        grows = values.real > _SURE * errors
        values, left = values[grows], left[grows]
        sizes = np.abs(left @ fields[k] / values) * (np.abs(values) * steps[k] < _UNRESOLVED)
        found[:, k] = values.real.max(initial=0.0), sizes.min(initial=np.inf)
    return found


@functools.partial(Tiered, static=1)
def _in_modes(frozen: Frozen[FlowStepper], data: Data, times: Array, vectors: Array) -> tuple[Array, Array]:
    """The Jacobian and the field, in the Krylov space of the motion, with each entry on its own scale.

    Each sample has some times, and three vectors: the state, its scale and its motion.
    """
    stepper = frozen.thaw(data)

    def field(t: Array, state: Array) -> Array:
        levels = Levels(stepper.setting, Ledger())
        change = change_of(stepper.flow, levels, t, _INSTANT, state, len(stepper.start), stepper._inclusion)
        return (change - state) / _INSTANT if stepper._inclusion else change

    def projected(sample: tuple[Array, Array]) -> tuple[Array, Array]:
        times, (state, scale, motion) = sample

        def mean(state: Array) -> Array:
            if len(times) == 1:
                return field(times[0], state)
            return lax.map(lambda t: field(t, state), times).mean(axis=0)

        value, slope = jax.linearize(mean, state)
        basis, matrix = arnoldi(
            lambda way: slope(way * scale) / scale, motion / scale, min(len(state), _MODES)
        )
        return matrix, basis @ (value / scale) / np.sqrt(len(state))

    return lax.stop_gradient(lax.map(projected, (times, vectors)))


class _Samples:
    """Of a run, or of stacked runs with the same times. Each interval is read at the first row from its end on."""

    def __init__(self, stepper: FlowStepper, limits: Limits, start: Array, rows: Array) -> None:
        self.stepper, self.limits, self.rows = stepper, limits, rows
        self.xp = xp = namespace(rows)
        self.times = times = rows[..., TIME].reshape(-1, rows.shape[-2])[0]
        saved = Row.unpacked(rows, stepper.packing).saved
        self.states = states = joined_state(stepper.flow, saved.x, saved.state)

        shares = np.linspace(0, 1, 1 + _INTERVALS["few" if states.shape[-1] <= _FEW_MODES else "many"])
        knots = limits.since + xp.expm1(shares * xp.log1p(times[-1] - limits.since))
        self.knots = xp.minimum(knots, times[-1])
        self.at_knots = xp.searchsorted(times, self.knots)

        # A mode that the path has not excited stays at 0, however fast it would grow.
        self.motion = (1.5 + scrambled(len(times), np)) @ (states - states[..., -1:, :])
        if not stepper._maps_state_to_x:
            self.motion += xp.concatenate([start - saved.x[..., -1, :], 0 * saved.state[..., -1, :]], axis=-1)
        least_scale = xp.broadcast_to(limits.atol_of(states) / limits.rtol, self.motion.shape)
        self.scale = xp.abs(states[..., self.at_knots, :]).max(axis=-2) + least_scale

    def _growth_at(self, chosen: Array, times: Array | None = None) -> _Growth:
        """At the states of these rows, and by default at their own times."""
        xp, stepper = self.xp, self.stepper
        states, steps = self.states[..., chosen, :], self.rows[..., chosen, STEP]
        vectors = xp.broadcast_arrays(states, self.scale[..., None, :], self.motion[..., None, :])
        times = xp.tile(self.times[chosen, None] if times is None else times, (steps.size // len(chosen), 1))
        modes = _in_modes(
            stepper.frozen, stepper.data, times, xp.stack(vectors, -2).reshape(len(times), 3, -1)
        )
        find = functools.partial(_growth, floor=stepper._inclusion / _INSTANT)
        if xp is jnp:
            found = call_host(find, np.empty((2, steps.size)), *modes, lax.stop_gradient(steps))
        else:
            found = find(np.asarray(modes[0]), np.asarray(modes[1]), np.ravel(steps))
        return _Growth(*found.reshape(2, *steps.shape))

    @functools.cached_property
    def sizes(self) -> Array:
        """Of the faintest growing mode in each interval."""
        try:
            return self._growth_at(self.at_knots[1:]).size
        except (TypeError, ValueError):
            if self.stepper.integrator.needs_derivatives:
                raise
            return np.full((*self.motion.shape[:-1], 1), np.inf)  # the field has no forward mode

    def _exponents(self) -> Array:
        """Of the hidden growth in each interval."""
        xp, chosen, lengths = self.xp, self.at_knots[1:], self.xp.diff(self.knots)
        was_faint = (self._growth_at(xp.maximum(chosen - 1, 0)).size < _FAINT) & (chosen > 0)
        is_hidden = (self.sizes < _HIDDEN) | ((self.sizes < _FAINT) & was_faint)
        rates = self._growth_at(chosen, self.knots[:-1, None] + lengths[:, None] * _SPREAD[None]).rate
        return xp.minimum(is_hidden * rates * lengths, _MOST_EXPONENT)

    def errors(self) -> Array:
        """For each row and unknown. Within a spell of growth, a tolerance from any earlier interval may have grown."""
        xp, limits, exponents = self.xp, self.limits, self._exponents()
        x = xp.abs(points_of(self.rows[self.at_knots], len(limits.atol)))
        tolerances = limits.atol[None] + limits.rtol * xp.minimum(x[:-1], x[1:])
        spells, earlier = xp.cumsum(exponents == 0), xp.cumsum(exponents) - exponents
        is_before = (
            np.tri(len(spells), dtype=bool) & (spells[:, None] == spells[None]) & (exponents[None] > 0)
        )
        factors = is_before * xp.exp(xp.minimum(earlier[:, None] - earlier[None], _MOST_EXPONENT))
        at_begins = (factors[..., None] * tolerances[None]).max(axis=1)
        shares = xp.clip((self.times[:, None] - self.knots[None, :-1]) / xp.diff(self.knots)[None], 0.0, 1.0)
        return xp.expm1(shares * exponents[None]) @ at_begins


def _is_watched(stepper: FlowStepper) -> bool:
    return stepper.may_repel and stepper.keeps.state


def grows_unseen(stepper: FlowStepper, limits: Limits, starts: np.ndarray, rows: np.ndarray) -> Array:
    """For each of the stacked runs, whether it may."""
    if not _is_watched(stepper):
        return np.zeros(len(rows), bool)
    return (_Samples(stepper, limits, starts, rows).sizes < _FAINT).any(axis=-1)


def with_hidden_growth(stepper: FlowStepper, limits: Limits, rows: A, looser: A) -> A:
    """The `looser` rows, further off by what may have grown unseen."""
    if not _is_watched(stepper):
        return looser
    samples = _Samples(stepper, limits, stepper.start, rows)
    may_grow = (samples.sizes < _FAINT).any()

    def moved() -> A:
        return cast(A, with_points_moved(looser, GAIN * samples.errors()))

    if isinstance(may_grow, jax.Array):
        return lax.cond(may_grow, moved, lambda: looser)
    return moved() if may_grow else looser
