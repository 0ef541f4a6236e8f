"""The modes of a flow that its path has excited, and which of them grow.

They are read in a Krylov space of the path's motion. So a mode that stays at 0 is left out, and size costs little.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax

from .._base.arrays import Array
from .._jax import switches
from .._jax.frozen import Data, Frozen
from .._jax.tiers import Tiered
from .._linalg.krylov import arnoldi
from .._method.ledgers import Ledger
from .._method.levels import Levels
from .flow_reader import change_of
from .flow_stepper import FlowStepper

_MOST_MODES = 20
# A step of this many times a mode's own time does not follow it.
_UNRESOLVED = 2.0
# The share to which a Jacobian is known, since that of NumPy code comes from differences.
_ACCURACY = 1e-10
# A rate counts if it is so many times its own error.
_SURE = 10.0
# An inclusion's field is read from a forward-backward step of this length.
_INSTANT = 1e-7
# Less growth in a period may come from its sampling. The same share tells a harmonic from another frequency.
_IN_A_PERIOD = 1e-3


class Modes(NamedTuple):
    """Each has a leading axis for the samples. The unknowns are on their own scales."""

    # Arnoldi's matrix of the mean Jacobian over a sample's times, and the mean field in that basis.
    matrix: Array
    field: Array
    # The Jacobian at each of those times, in the same basis.
    at_times: Array
    # The error of those matrices that is not in proportion to them.
    rounding: Array
    # That of the coefficients, or 0 if they have none.
    period: Array


class Instability(NamedTuple):
    # Of the growing modes: the largest rate or 0, and the least size or infinity.
    rate: Array
    size: Array
    # About how far the whole state is from rest, and the period as in `Modes`.
    unrest: Array
    period: Array


def _period(stepper: FlowStepper, t: Array, state: Array) -> Array:
    turns = switches.turns_in_time(stepper._rehearsed_change, t, state)
    frequencies = jnp.abs(jax.jvp(turns, (t,), (jnp.ones_like(t),))[1])
    if not len(frequencies):
        return jnp.zeros(())
    period = 1 / frequencies.min(where=frequencies > 0, initial=np.inf)
    return period * jnp.all(jnp.abs(frequencies * period - jnp.round(frequencies * period)) < _IN_A_PERIOD)


@functools.partial(Tiered, static=1)
def modes_at(frozen: Frozen[FlowStepper], data: Data, times: Array, vectors: Array) -> Modes:
    """Each sample has some times, and three vectors: the state, its scale and its motion."""
    stepper = frozen.thaw(data)

    def of_sample(sample: tuple[Array, Array]) -> Modes:
        times, (state, scale, motion) = sample

        def fields(move: Array) -> Array:
            def at(t: Array) -> Array:
                levels, z = Levels(stepper.setting, Ledger()), state + scale * move
                change = change_of(
                    stepper.flow, levels, t, _INSTANT, z, len(stepper.start), stepper._inclusion
                )
                return ((change - z) / _INSTANT if stepper._inclusion else change) / scale

            return at(times[0])[None] if len(times) == 1 else lax.map(at, times)

        values, slopes = jax.linearize(fields, jnp.zeros(len(state)))
        count = min(len(state), _MOST_MODES)
        basis, matrix = arnoldi(lambda way: slopes(way).mean(axis=0), motion / scale, count)
        at_times = matrix[None, :count]
        if len(times) > 1:
            at_times = jnp.einsum("in,jtn->tij", basis, lax.map(slopes, basis))
        return Modes(
            matrix=matrix,
            field=basis @ values.mean(axis=0) / np.sqrt(len(state)),
            at_times=at_times,
            rounding=jnp.asarray(stepper._inclusion * _ACCURACY / _INSTANT),
            period=_period(stepper, times[0], state),
        )

    return lax.stop_gradient(lax.map(of_sample, (times, vectors)))


def growth_of(steps: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    """The fields of an `Instability`, from those of `Modes`. A mode that the steps do not follow has the size 0."""
    modes = Modes(*arrays)
    matrices, fields = modes.matrix, modes.field
    m = fields.shape[1]
    is_finite = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(fields).all(axis=1)
    matrices = np.where(is_finite[:, None, None], matrices, 0.0)
    norms = np.linalg.norm(matrices, axis=(1, 2))
    least = _ACCURACY * norms + modes.rounding
    rates, sizes = np.zeros(len(steps)), np.full(len(steps), np.inf)
    for k in np.flatnonzero(np.linalg.eigvals(matrices[:, :m]).real.max(axis=1) > _SURE * least):
        values, right = np.linalg.eig(matrices[k, :m])
        left = np.linalg.pinv(right, rcond=0.0)
        errors = np.linalg.norm(left, axis=1) * (np.abs(matrices[k, m, -1] * right[-1]) + least[k])
        grows = values.real > _SURE * errors
        values, left = values[grows], left[grows]
        own_sizes = np.abs(left @ fields[k] / values) * (np.abs(values) * steps[k] < _UNRESOLVED)
        rates[k], sizes[k] = values.real.max(initial=0.0), own_sizes.min(initial=np.inf)
    with np.errstate(all="ignore"):
        return np.array([rates, sizes, np.linalg.norm(fields, axis=1) / norms, modes.period])


def resonance_of(periods: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    """Floquet's exponent over each period, or 0, from `Modes` at even times. They must span an invariant space."""
    modes = Modes(*arrays)
    matrices, at_times = modes.matrix, modes.at_times
    exponents = np.zeros(len(periods))
    for k in np.flatnonzero((periods > 0) & (matrices[:, -1, -1] == 0)):
        with np.errstate(all="ignore"):
            propagators = scipy.linalg.expm(np.nan_to_num(at_times[k]) * periods[k] / len(at_times[k]))
            monodromy = functools.reduce(lambda product, each: each @ product, propagators)
            exponents[k] = np.log(np.abs(np.linalg.eigvals(np.nan_to_num(monodromy))).max())
    errors = (_ACCURACY * np.linalg.norm(matrices, axis=(1, 2)) + modes.rounding) * periods
    return np.where(exponents > _IN_A_PERIOD + _SURE * errors, exponents, 0.0)
