"""A user's flow as the integrators need it: with one vector as its state."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import PyTree, Scalar, namespace
from .._method.hooks import first_state
from .._method.ledgers import Rehearsal
from .._method.levels import Levels, Setting
from .._method.method import Flow
from .layout import Packing, packed


class FlatFlow(Flow):
    flow: Flow
    packing: Packing = eqx.field(static=True)

    @property
    def second_order(self) -> bool:  # type: ignore[override]
        return self.flow.second_order

    def _call(self, name: str, levels: Levels, t: Array, state: Array) -> PyTree:
        return getattr(self.flow, name)(levels, t, self.packing.unpacked(state))

    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        change = self._call("field", levels, t, x)
        if not self.packing.fits(change):
            raise ValueError(
                f"`field` must return the shapes of the state, {jax.tree.map(jnp.shape, self.packing.unpacked(x))}, "
                f"not {jax.tree.map(jnp.shape, change)}."
            )
        return packed(change)

    def initial(self, x: Array, levels: Levels, t: Array) -> Array:  # type: ignore[override]
        return packed(first_state(self.flow, levels, t, x))

    def reported(self, levels: Levels, t: Array, state: Array) -> Array:
        return self._call("reported", levels, t, state)

    def auxiliary(self, levels: Levels, t: Array, x: Array) -> PyTree:
        return self._call("auxiliary", levels, t, x)

    def average_weight(self, when: Array) -> Scalar:
        return self.flow.average_weight(when)


def maps_state_to_x(flow: Flow) -> bool:
    """Whether x is something else than the first entries of the state."""
    return type(flow.flow if isinstance(flow, FlatFlow) else flow).reported is not Flow.reported


def whole_state(flow: Flow, x: Array, further: Array) -> PyTree:
    """The state at each row as the flow has it, from the entries that were saved beside x."""
    if not maps_state_to_x(flow):
        further = namespace(x).concatenate([x, further], axis=1) if further.size else x
    return flow.packing.unpacked(further) if isinstance(flow, FlatFlow) else further


def flat(flow: Flow, setting: Setting, start: jax.Array | np.ndarray) -> Flow:
    """The flow itself, if it needs no help."""

    def first(t: Array, x: Array) -> PyTree:
        return first_state(flow, Levels(setting, Rehearsal()), t, x)

    state = jax.eval_shape(first, 1.0, start)
    _require_real(state)
    if not maps_state_to_x(flow):
        _require_x_first(state, len(start))
    return flow if getattr(state, "ndim", None) == 1 else FlatFlow(flow, Packing.of(state))


def _require_real(state: PyTree) -> None:
    for leaf in jax.tree.leaves(state):
        if jnp.issubdtype(leaf.dtype, jnp.complexfloating) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            raise TypeError(
                f"A flow's state must be real numbers, but `initial` returned a {leaf.dtype}. Keep a complex "
                "variable as its two parts, and a random key as an attribute of the flow."
            )


def _require_x_first(state: PyTree, n: int) -> None:
    if isinstance(state, dict):
        raise TypeError("`initial` must return a tuple that begins with x. A dictionary has no first entry.")
    size = jax.tree.leaves(state)[0].size
    if size < n or (isinstance(state, tuple | list) and size != n):
        raise ValueError(
            f"The state from `initial` must begin with x, which has {n} entries and not {size}. Or write `reported`."
        )
