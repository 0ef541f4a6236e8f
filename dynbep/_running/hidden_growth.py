"""Growth that a flow's steps cannot show, and so neither can those of the run that checks it.

A path can come within its tolerance of a rest point, or of a slow curve, that repels it then or later. Long implicit
steps damp what is left, or rounding erases it, and both runs stay where the true path leaves. So we look for the
growing modes along the path, and let an error of one tolerance grow at their rate.
"""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import TINY, Array, namespace, scrambled
from .._jax.host_calls import call_host
from .._method.flat_flow import joined_state
from .accuracy import GAIN
from .flow_stepper import FlowStepper
from .layout import STEP, TIME, Row, points_of, with_points_moved
from .limits import Limits
from .modes import Instability, growth_of, modes_at, resonance_of

A = TypeVar("A", bound=Array)
# The run is cut into more intervals if it has few unknowns, whose eigenvalues cost little.
_FEW = 8
_INTERVALS = 12
_INTERVALS_IF_FEW = 32
# The shares of a period at which the field is read. Those of an interval are uneven, so that they meet no period.
_EVEN = (np.arange(64) + 0.5) / 64
_UNEVEN = _EVEN + scrambled(64, np) / 128
# A mode is hidden below the first share of the path's size. Below the second it may be, or may just be passing 0.
_HIDDEN = 1e-6
_FAINT = 3e-3
# Twice this growth, squared, is still a float.
_MOST_EXPONENT = 100.0


class _Samples:
    """Of a run, or of stacked runs with the same times. Each interval is read at the first row from its end on."""

    def __init__(self, stepper: FlowStepper, limits: Limits, start: Array, rows: Array) -> None:
        self.stepper, self.limits, self.rows = stepper, limits, rows
        self.xp = xp = namespace(rows)
        self.times = times = rows[..., TIME].reshape(-1, rows.shape[-2])[0]
        saved = Row.unpacked(rows, stepper.packing).saved
        self.states = states = joined_state(stepper.flow, saved.x, saved.state)

        shares = np.linspace(0, 1, 1 + (_INTERVALS_IF_FEW if states.shape[-1] <= _FEW else _INTERVALS))
        knots = limits.since + xp.expm1(shares * xp.log1p(times[-1] - limits.since))
        self.knots = xp.minimum(knots, times[-1])
        self.at_knots = xp.searchsorted(times, self.knots)

        # A mode that the path has not excited stays at 0, however fast it would grow.
        self.motion = (1.5 + scrambled(len(times), np)) @ (states - states[..., -1:, :])
        if not stepper._maps_state_to_x:
            self.motion += xp.concatenate([start - saved.x[..., -1, :], 0 * saved.state[..., -1, :]], axis=-1)
        least_scale = xp.broadcast_to(limits.atol_of(states) / limits.rtol, self.motion.shape)
        self.scale = xp.abs(states[..., self.at_knots, :]).max(axis=-2) + least_scale

    def _read(
        self, find: Callable[..., np.ndarray], count: int, chosen: Array, times: Array, own: Array
    ) -> Array:
        """So many numbers for the state of each of these rows, from its `own` number and its modes at its `times`."""
        xp, stepper = self.xp, self.stepper
        vectors = xp.broadcast_arrays(
            self.states[..., chosen, :], self.scale[..., None, :], self.motion[..., None, :]
        )
        times = xp.tile(times, (own.size // len(chosen), 1))
        modes = modes_at(
            stepper.frozen, stepper.data, times, xp.stack(vectors, -2).reshape(len(times), 3, -1)
        )
        if xp is jnp:
            found = call_host(find, np.empty((count, own.size)), lax.stop_gradient(own), *modes)
        else:
            found = find(np.ravel(own), *map(np.asarray, modes))
        return found.reshape(count, *own.shape)

    def _growth_at(self, chosen: Array, times: Array | None = None) -> Instability:
        """By default at the rows' own times."""
        times = self.times[chosen, None] if times is None else times
        return Instability(
            *self._read(growth_of, len(Instability._fields), chosen, times, self.rows[..., chosen, STEP])
        )

    @functools.cached_property
    def _at_ends(self) -> Instability:
        return self._growth_at(self.at_knots[1:])

    @property
    def _resting_periods(self) -> Array:
        """For each interval in which the path is at rest under periodic coefficients, their period. Else 0."""
        unrest, period = self._at_ends.unrest, self._at_ends.period
        lengths = self.xp.broadcast_to(self.xp.diff(self.knots), period.shape)
        return self.xp.where((unrest < _HIDDEN) & (period < lengths), period, 0.0)

    def may_grow(self) -> Array:
        """For each run."""
        try:
            return ((self._at_ends.size < _FAINT) | (self._resting_periods > 0)).any(axis=-1)
        except (TypeError, ValueError):
            if self.stepper.integrator.needs_derivatives:
                raise
            return np.zeros(self.motion.shape[:-1], bool)  # the field has no forward mode

    def _exponents(self) -> Array:
        """Of the hidden growth in each interval."""
        xp, chosen, lengths = self.xp, self.at_knots[1:], self.xp.diff(self.knots)
        sizes = self._at_ends.size
        was_faint = (self._growth_at(xp.maximum(chosen - 1, 0)).size < _FAINT) & (chosen > 0)
        is_hidden = (sizes < _HIDDEN) | ((sizes < _FAINT) & was_faint)
        # The growth may also end within an interval.
        counts = is_hidden | (xp.pad(is_hidden[:-1], (1, 0)) & xp.isinf(sizes))
        rates = counts * self._growth_at(chosen, self.knots[:-1, None] + xp.outer(lengths, _UNEVEN)).rate
        # Once in sight, the mode takes its error with it, up to the path's size.
        rises = xp.diff(xp.log(xp.clip(sizes, _HIDDEN, 1.0)), prepend=0.0)
        emerges = (xp.cumsum(is_hidden) > 0) & ~counts & xp.isfinite(sizes) & (rises > 0)
        periods = self._resting_periods
        last_period = self.knots[1:, None] + xp.outer(periods, _EVEN - 1)
        (in_a_period,) = self._read(resonance_of, 1, chosen, last_period, periods)
        rates = xp.where(periods > 0, in_a_period / (periods + TINY), rates)
        return xp.minimum(xp.where(emerges, rises, rates * lengths), _MOST_EXPONENT)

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
    return _Samples(stepper, limits, starts, rows).may_grow()


def with_hidden_growth(stepper: FlowStepper, limits: Limits, rows: A, looser: A) -> A:
    """The `looser` rows, further off by what may have grown unseen."""
    if not _is_watched(stepper):
        return looser
    samples = _Samples(stepper, limits, stepper.start, rows)
    may_grow = samples.may_grow()

    def moved() -> A:
        return cast(A, with_points_moved(looser, GAIN * samples.errors()))

    if isinstance(may_grow, jax.Array):
        return lax.cond(may_grow, moved, lambda: looser)
    return moved() if may_grow else looser
