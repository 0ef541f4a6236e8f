"""Euler's two rules on any flow, for the cases that are no named scheme."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from dynbep import Flow, Levels, Scheme, State, Step
from dynbep.toolkit import Structure, first_state

Field = Callable[[Array], Array]


class _Euler(Scheme):
    flow: Flow
    h: float | Array

    @property
    def solves(self) -> str:  # type: ignore[override]
        return self.flow.solves

    @property
    def requires(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.flow.requires

    def init(self, levels: Levels, x: Array, n: Array | int = 1) -> object:
        """The memory is the flow's whole state, which may hold a velocity."""
        state = first_state(self.flow, levels, jnp.asarray(self.h * (n - 1)), x)
        return jax.tree.map(lambda each: jnp.asarray(each, float), state)

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        t = self.h * (n - 1)
        unseen = levels.uncounted()
        before, unflatten = ravel_pytree(state.memory)

        def field(flat: Array) -> Array:
            return ravel_pytree(self.flow.field(levels, t, unflatten(flat)))[0]

        after = self._advance(levels, field, before)
        x = self.flow.reported(unseen, t + self.h, unflatten(after))
        y = self.flow.auxiliary(unseen, t, state.memory)
        return Step(after[: len(state.x)] if x is None else x, y, unflatten(after))

    def _advance(self, levels: Levels, field: Field, state: Array) -> Array:
        raise NotImplementedError

    def average_weight(self, when: Array) -> Array:
        return jnp.multiply(self.h, self.flow.average_weight(self.h * (when - 1)))

    def review(self, problem: Structure) -> list[str]:
        if self.flow.is_inclusion(problem):
            raise ValueError(
                f"With constraints or nonsmooth data, {type(self.flow).__name__} is an inclusion and has no field "
                'to step along. Use the `rule` "implicit" or "splitting".'
            )
        return self.flow.review(problem)


class ExplicitEuler(_Euler):
    """x⁺ = x + h·field(t, x)."""

    def _advance(self, levels: Levels, field: Field, state: Array) -> Array:
        return state + self.h * field(state)


class ImplicitEuler(_Euler):
    """x⁺ = x + h·field(t, x⁺), with the schedules read at the start of the step. It is stable for any h."""

    def _advance(self, levels: Levels, field: Field, state: Array) -> Array:
        return levels.implicit_step(field, state, self.h)
