"""The rules that step along any flow, for the cases that are no named scheme."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from dynbep.toolkit import Discretization, FlowStep


def _require_field(step: FlowStep) -> None:
    if step.is_inclusion:
        raise ValueError(
            "With constraints, nonsmooth data or a `backward`, this flow is an inclusion and has no field to step "
            'along. Use the `rule` "implicit", "forward-backward" or "splitting".'
        )


class ExplicitEuler(Discretization):
    """z⁺ = z + h·field(t, z)."""

    def advance(self, step: FlowStep) -> Array:
        _require_field(step)
        return step.start + step.h * step.field(step.state)


class ImplicitEuler(Discretization):
    """z⁺ = backward(z + h·field(t, z⁺)), with the schedules read at the start of the step. It is stable for any h."""

    def advance(self, step: FlowStep) -> Array:
        return step.implicit()


class ForwardBackwardEuler(Discretization):
    """z⁺ = backward(z + h·field(t, z))."""

    def advance(self, step: FlowStep) -> Array:
        return step.forward_backward()


class SymplecticEuler(Discretization):
    """A forward-backward step of the velocity, and then a step of x with the new velocity."""

    def __check_init__(self) -> None:
        if not self.flow.second_order:
            raise ValueError(
                f'The `rule` "symplectic" is for flows of second order, and {type(self.flow).__name__} is none. '
                "A flow with the state (x, ẋ) says so by `second_order = True`."
            )

    def advance(self, step: FlowStep) -> Array:
        is_x = jnp.arange(len(step.state)) < step.dim
        halfway = step.backward(step.start + step.h * jnp.where(is_x, 0.0, step.field(step.state)), step.h)
        # What is left of the field at x's entries is the velocity, which costs no further call.
        moving = step._replace(levels=step.levels.uncounted())
        return halfway + step.h * jnp.where(is_x, moving.field(halfway), 0.0)


class SolverStep(Discretization):
    """One step of a Diffrax solver. Its stages read the schedules at their own times."""

    solver: Any = eqx.field(static=True)

    def advance(self, step: FlowStep) -> Array:
        _require_field(step)
        return step.by_solver(self.solver)
