"""The base of the package's own pytrees, which users never hold."""

import equinox as eqx


class Record(eqx.Module):
    """An Equinox module whose methods are plain ones, and so must not be passed to `jax.jit` as data.

    Equinox makes each bound method a pytree, which costs a small `solve` a tenth of its time.
    """

    __getattribute__ = object.__getattribute__
