"""Euler's two rules on any flow, for the cases that are no named scheme."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from dynbep import Flow, Levels, Scheme, State, Step
from dynbep._problems.problems import Statement


class _Euler(Scheme):
    flow: Flow
    h: Any

    @property
    def solves(self) -> str:  # type: ignore[override]
        return self.flow.solves

    def init(self, levels: Levels, x: Array) -> Array:
        """The flow's variables beyond x, such as a velocity."""
        return self.flow.initial(x)[len(x) :]

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        t, before = self.h * (n - 1), jnp.concatenate([state.x, state.memory])
        x, rest = jnp.split(self._advance(levels, t, before), [len(state.x)])
        return Step(x, self.flow.auxiliary(levels._uncounted(), t, before), rest)

    def _advance(self, levels: Levels, t: Array, state: Array) -> Array:
        raise NotImplementedError

    def _weight(self, when: Array) -> Array:
        return self.h * self.flow._weight(self.h * (when - 1))

    def _check(self, statement: Statement) -> None:
        self.flow._check(statement)
        if self.flow._is_inclusion(statement):
            raise ValueError(
                f"With constraints or nonsmooth data, {type(self.flow).__name__} is an inclusion and has no field "
                'to step along. Use the `rule` "implicit" or "splitting".'
            )


class ExplicitEuler(_Euler):
    """x⁺ = x + h·field(t, x)."""

    def _advance(self, levels: Levels, t: Array, state: Array) -> Array:
        return state + self.h * self.flow.field(levels, t, state)


class ImplicitEuler(_Euler):
    """x⁺ = x + h·field(t, x⁺), with the schedules read at the start of the step. It is stable for any h."""

    def _advance(self, levels: Levels, t: Array, state: Array) -> Array:
        return levels.implicit_step(lambda z: self.flow.field(levels, t, z), state, self.h)
