"""Flows around a flow: one whose state is a single vector, as integrators and rules need it, and one with noise."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import PyTree, Scalar, namespace
from .._problems.structure import Structure
from .._schedules.schedule import Schedule
from .flow import Flow
from .hooks import first_state
from .ledgers import Rehearsal
from .levels import Levels, Setting
from .method import Wrapper
from .packing import Packing, packed


class _Around(Wrapper, Flow):
    """Its state is a vector. That of `flow` has the shapes of `packing`."""

    flow: Flow
    packing: Packing = eqx.field(static=True)

    @property
    def _wrapped(self) -> Flow:
        return self.flow

    def _wrapped_span(self, first: float, last: float) -> tuple[float, float]:
        return first, last

    @property
    def _name(self) -> str:
        return self.flow._name

    @property
    def second_order(self) -> bool:  # type: ignore[override]
        return self.flow.second_order

    @property
    def _hooks(self) -> set[str]:
        return self.flow._hooks

    def is_inclusion(self, problem: Structure) -> bool:
        return self.flow.is_inclusion(problem)

    def default_horizon(self, problem: Structure) -> float:
        return self.flow.default_horizon(problem)

    def average_weight(self, when: Array) -> Scalar:
        return self.flow.average_weight(when)


class FlatFlow(_Around):
    def _call(self, name: str, levels: Levels, t: Array, state: Array) -> PyTree:
        return getattr(self.flow, name)(levels, t, self.packing.unpacked(state))

    def _like_state(self, name: str, result: PyTree) -> Array:
        if not self.packing.fits(result):
            shapes = self.packing.structure.unflatten(self.packing.shapes)
            raise ValueError(
                f"`{name}` must return the shapes of the state, {shapes}, not {jax.tree.map(jnp.shape, result)}."
            )
        return packed(result)

    def initial(self, x: Array, levels: Levels, t: Array) -> Array:  # type: ignore[override]
        return packed(first_state(self.flow, levels, t, x))

    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        return self._like_state("field", self._call("field", levels, t, x))

    def backward(self, levels: Levels, t: Array, state: Array, h: Array) -> Array:
        given = self.packing.unpacked(state)
        found = self.flow.backward(levels, t, given, h)
        return state if found is given else self._like_state("backward", found)

    def _confined(self, levels: Levels, t: Array, state: Array) -> Array:
        return packed(self._call("_confined", levels, t, state))

    def reported(self, levels: Levels, t: Array, state: Array) -> Array:
        return self._call("reported", levels, t, state)

    def auxiliary(self, levels: Levels, t: Array, x: Array) -> PyTree:
        return self._call("auxiliary", levels, t, x)

    def event(self, levels: Levels, t: Array, state: Array) -> Scalar:
        value = self._call("event", levels, t, state)
        if value is None or jnp.size(value) != 1 or jnp.result_type(value).kind == "b":
            raise ValueError(
                "`event` must return one number that falls through zero, such as x[0] - 1 for x[0] < 1. For several "
                "events, return the least of their numbers."
            )
        return jnp.reshape(value, ()).astype(float)

    def after_event(self, levels: Levels, t: Array, state: Array) -> Array:
        return self._like_state("after_event", self._call("after_event", levels, t, state))

    def diffusion(self, levels: Levels, t: Array, state: Array) -> Array:
        """A vector for independent entries, or a matrix."""
        found = self._call("diffusion", levels, t, state)
        if self.packing.fits(found):
            return packed(found)
        shapes = [jnp.shape(each) for each in jax.tree.leaves(found)]
        if shapes == [()]:
            return jnp.full(len(state), found, float)
        if len(shapes) != 1 or len(shapes[0]) != 2 or shapes[0][0] != len(state):
            raise ValueError(
                f"`diffusion` must return the shapes of the state, or a matrix with {len(state)} rows, not {shapes}."
            )
        return jnp.asarray(found, float)


class NoisyFlow(FlatFlow):
    """With σ(t)dW added to x, or to the velocity of a flow of second order."""

    deviation: Schedule
    # The length of x.
    dim: int = eqx.field(static=True)

    @property
    def _hooks(self) -> set[str]:
        return self.flow._hooks | {"diffusion"}

    def diffusion(self, levels: Levels, t: Array, state: Array) -> Array:
        block = np.arange(len(state)) // self.dim
        return self.deviation(t) * (block == int(self.second_order))


def whole_state(flow: Flow, x: Array, further: Array) -> PyTree:
    """The state at each row as the flow has it, from the entries that were saved beside x."""
    state = joined_state(flow, x, further)
    return flow.packing.unpacked(state) if isinstance(flow, FlatFlow) else state


def joined_state(flow: Flow, x: Array, further: Array) -> Array:
    if "reported" in flow._hooks:
        return further
    return namespace(x).concatenate([x, further], axis=-1) if further.size else x


def packing_of(flow: Flow, setting: Setting, start: jax.Array | np.ndarray) -> Packing:
    """That of its state, which is checked."""
    if type(flow).initial is Flow.initial:
        return Packing.of(start)

    def first(t: Array, x: Array) -> PyTree:
        return first_state(flow, Levels(setting, Rehearsal()), t, x)

    state = jax.eval_shape(first, 1.0, start)
    _require_real(state)
    if "reported" not in flow._hooks:
        _require_x_first(state, len(start))
    return Packing.of(state)


def with_noise(flow: Flow, deviation: Schedule, setting: Setting, start: jax.Array | np.ndarray) -> NoisyFlow:
    if "diffusion" in flow._hooks:
        raise ValueError(f"{flow._name} has a `diffusion` of its own. Leave `noise` out, or add it to that.")
    return NoisyFlow(flow, packing_of(flow, setting, start), deviation, len(start))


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
