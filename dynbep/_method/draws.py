"""The random numbers of a scheme's iteration. Each comes from the seed, n, and the number of its call."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, Scalar
from .._jax.callables import UserFunction
from .._schedules.schedule import Schedule
from .brownian import BrownianPath, Grid
from .normals import folded, normals

# What the first number that is folded into a key stands for.
OWN, OPERATOR, BROWNIAN = range(3)


class Randomness(NamedTuple):
    """That of a whole run."""

    # Below 2⁵³, since a run's data are floats.
    seed: Scalar = 0.0
    # The deviation of each entry of the lower operator, or else a function of a key's two integers and x.
    deviation: Schedule | None = None
    sample: UserFunction | None = None
    batch: Schedule | None = None
    # That of the Brownian path, if the run follows one.
    grid: Grid | None = None

    def key(self, purpose: int, number: Scalar) -> jax.Array:
        """For `normals`."""
        return folded(folded(folded(np.uint64(0), lax.stop_gradient(self.seed)), purpose), number)

    def path(self, size: int) -> BrownianPath:
        """A run that goes on from another has a later start, and so a path of its own."""
        assert self.grid is not None
        grid = lax.stop_gradient(self.grid)
        start = lax.bitcast_convert_type(jnp.asarray(grid.since, jnp.float32), jnp.uint32)
        return BrownianPath(grid, self.key(BROWNIAN, start), size)


def _halves(key: jax.Array) -> jax.Array:
    return jnp.stack([key >> 32, key]).astype(np.uint32)


def for_jax(key: jax.Array) -> jax.Array:
    """The same key as `jax.random` takes it."""
    return jax.random.wrap_key_data(_halves(key), impl="threefry2x32")


class Draws:
    """Those of the iteration `n`. `exact` is the lower operator without noise."""

    def __init__(self, randomness: Randomness, n: Array, exact: Callable[[Array], Array]) -> None:
        self.randomness = randomness
        self.is_noisy = randomness.batch is not None
        self._n = n
        self._exact = exact
        self._calls = 0

    @property
    def batch(self) -> Array:
        assert self.randomness.batch is not None
        # A power such as n^1 may come out a rounding above a whole number.
        return jnp.ceil(lax.stop_gradient(self.randomness.batch(self._n)) * (1 - 1e-12))

    def error(self, x: Array) -> Array:
        """Of the mean of a new batch at x."""
        own = self.randomness
        key = folded(own.key(OPERATOR, self._n), self._calls)
        self._calls += 1
        if own.deviation is not None:
            return (
                own.deviation(self._n)
                / jnp.sqrt(self.batch)
                * normals(key, jnp.size(x)).reshape(jnp.shape(x))
            )

        def add(count: Array, total: Array) -> Array:
            assert own.sample is not None
            return total + own.sample(*_halves(folded(key, count)), x)

        return lax.fori_loop(0, self.batch.astype(int), add, jnp.zeros_like(x)) / self.batch - self._exact(x)
