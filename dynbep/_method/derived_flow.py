"""The flow of any scheme, from the forward differences of its iterates.

With Δ the forward difference, the derivative is log(1 + Δ) = Δ − Δ²/2 + Δ³/3 − …. Its first k terms give the modified
equation of order k of backward error analysis, and need no derivative, so they cover resolvents and kinks.
"""

import math
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.arguments import as_count, require
from .._base.arrays import PyTree, Scalar
from .._jax.programs import needs
from .._schedules.schedule import Schedule
from .flow import Flow
from .hooks import first_memory, first_previous, paced, step_of, with_key
from .levels import Levels
from .method import Wrapper
from .scheme import Scheme, Step


class DerivedFlow(Wrapper, Flow):
    """Its state is x, the point before or None if the scheme never reads that, and the memory."""

    scheme: Scheme
    order: int = eqx.field(static=True)

    @property
    def _wrapped(self) -> Scheme:
        return self.scheme

    def _wrapped_span(self, first: float, last: float) -> tuple[float, float]:
        return first / float(self._h), last / float(self._h) + self.order - 1

    @property
    def _name(self) -> str:
        return f"{self.scheme._name} (order {self.order})"

    @property
    def _h(self) -> Scalar:
        h = paced(self.scheme)._h
        if isinstance(h, Schedule):
            raise ValueError(
                f"The time step of {self.scheme._name} changes with n, so no flow can be derived from it."
            )
        return h

    def __repr__(self) -> str:
        return f"flow_of({self.scheme!r}, order={self.order})"

    def _step(self, levels: Levels, state: PyTree, n: Array) -> Step:
        def refuse() -> NoReturn:
            raise ValueError(
                f"{self.scheme._name} reads `state.key`. A random key cannot flow, so it has no flow."
            )

        x, previous, memory = state
        return step_of(
            self.scheme, levels, with_key(x, x if previous is None else previous, memory, refuse), n
        )

    def initial(self, x: Array, levels: Levels, t: Array) -> PyTree:  # type: ignore[override]
        n = jnp.asarray(t / self._h + 1)
        memory = first_memory(self.scheme, levels, n, x)
        _require_floats(self.scheme, memory)

        def following(previous: Array) -> PyTree:
            return self._step(levels._rehearsed(), (x, previous, memory), n)

        previous = first_previous(self.scheme, x)
        return x, previous if needs(following, previous) else None, memory

    def field(self, levels: Levels, t: Array, x: PyTree) -> PyTree:
        k = self.order
        state = x
        change = None
        for j in range(1, k + 1):
            step = self._step(levels, state, t / self._h + j)
            state = step.x, None if state[1] is None else state[0], step.memory
            weight = (-1) ** (j + 1) * math.comb(k, j) / j / self._h
            term = jax.tree.map(lambda later, now, weight=weight: weight * (later - now), state, x)
            change = term if change is None else jax.tree.map(jnp.add, change, term)
        return change

    def auxiliary(self, levels: Levels, t: Array, x: PyTree) -> PyTree:
        return self._step(levels, x, t / self._h + 1).y

    def average_weight(self, when: Array) -> Scalar:
        return self.scheme.average_weight(when / self._h + 1) / self._h


def _require_floats(scheme: Scheme, memory: PyTree) -> None:
    for path, leaf in jax.tree.leaves_with_path(memory):
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) or leaf.dtype == jnp.uint32
            raise ValueError(
                f"{scheme._name} has no flow, since its `memory{jax.tree_util.keystr(path)}` is "
                + (
                    "a random key, which cannot flow."
                    if is_key
                    else f"of type {leaf.dtype}. Keep it as floats."
                )
            )


def flow_of(scheme: Scheme, order: int = 1) -> Flow:
    """The flow that a scheme follows: its modified, or high-resolution, equation.

    With z the scheme's whole state and Δ its forward difference, the flow is ż = (Δz − Δ²z/2 + … ± Δᵏz/k)/h.

    Parameters
    ----------
    scheme : Scheme
    order : int
        k. At 1, the scheme is Euler's method on the flow. Up to 2, a stable linear scheme has a stable flow.

    Returns
    -------
    Flow
        Its state is (x, the point before, the memory). The second is None for a scheme that does not read it.

    Raises
    ------
    ValueError
        Once it is run, if the memory holds anything but floats, such as a random key.

    Examples
    --------
    >>> import discrete, dynbep
    >>> dynbep.simulate(dynbep.catalog.line(), dynbep.flow_of(discrete.InertialFBF())).final.round(4).tolist()
    [3.0, 1.0]
    """
    require(scheme, Scheme, "scheme", "a scheme such as discrete.FBF()")
    return DerivedFlow(scheme, as_count(order, "order"))
