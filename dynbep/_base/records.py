"""The base of those pytrees whose methods are read often."""

import equinox as eqx


class Record(eqx.Module):
    """An Equinox module whose methods are plain ones, and so must not be passed to `jax.jit` as data.

    Equinox makes each bound method a pytree, which costs a small run or `solve` a tenth of its time.
    """

    __getattribute__ = object.__getattribute__
