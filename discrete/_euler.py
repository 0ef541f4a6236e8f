"""Euler's two rules on any flow, for the cases that are no named scheme."""

from typing import Any

from jax import Array

from dynbep import Flow, Levels, Scheme, State, Step
from dynbep.toolkit import Structure


class _Euler(Scheme):
    flow: Flow
    h: Any

    @property
    def solves(self) -> str:  # type: ignore[override]
        return self.flow.solves

    @property
    def requires(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.flow.requires

    def init(self, levels: Levels, x: Array) -> Array:
        """The memory is the flow's whole state, which may hold a velocity."""
        return self.flow.initial_state(levels, 0.0, x)

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        t, before, unseen = self.h * (n - 1), state.memory, levels.uncounted()
        after = self._advance(levels, t, before)
        x = self.flow.reported(unseen, t + self.h, after)
        return Step(after[: len(state.x)] if x is None else x, self.flow.auxiliary(unseen, t, before), after)

    def _advance(self, levels: Levels, t: Array, state: Array) -> Array:
        raise NotImplementedError

    def average_weight(self, when: Array) -> Array:
        return self.h * self.flow.average_weight(self.h * (when - 1))

    def review(self, problem: Structure) -> list[str]:
        if self.flow.is_inclusion(problem):
            raise ValueError(
                f"With constraints or nonsmooth data, {type(self.flow).__name__} is an inclusion and has no field "
                'to step along. Use the `rule` "implicit" or "splitting".'
            )
        return self.flow.review(problem)


class ExplicitEuler(_Euler):
    """x⁺ = x + h·field(t, x)."""

    def _advance(self, levels: Levels, t: Array, state: Array) -> Array:
        return state + self.h * self.flow.field(levels, t, state)


class ImplicitEuler(_Euler):
    """x⁺ = x + h·field(t, x⁺), with the schedules read at the start of the step. It is stable for any h."""

    def _advance(self, levels: Levels, t: Array, state: Array) -> Array:
        return levels.implicit_step(lambda z: self.flow.field(levels, t, z), state, self.h)
