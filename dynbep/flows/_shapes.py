"""The shapes that several flows share. λ is `step`, β is `penalty`, c = λβ, and B is the lower level's operator."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from .._base.arguments import as_array, as_point, flattened
from .._base.arrays import ArrayLike, Scalar
from .._jax.tracing import plain_values
from .._method.flow import Flow
from .._method.levels import Levels
from .._method.method import Penalized, parameter
from .._problems.structure import Structure
from .._schedules.schedule import Schedule


class Forward(Penalized, Flow):
    """A flow built on y = J^g_λ(x − cBx)."""

    def _displacement(self, levels: Levels, t: Array, x: Array) -> tuple[Array, Array, Array]:
        """y − x, with c and Bx."""
        step = self.step(t)
        c = step * self.penalty(t)
        Bx = levels.lower.operator(x)
        return levels.upper.displacement(x, -c * Bx, step, self.penalty(t)), c, Bx

    def auxiliary(self, levels: Levels, t: Array, x: Array) -> Array:
        step = self.step(t)
        c = step * self.penalty(t)
        # In the very operations of `_displacement`, so that a saved row projects once.
        return levels.upper.resolvent(x + -c * levels.lower.operator(x), step, self.penalty(t))


class Inclusion(Penalized, Flow):
    """A flow driven by A^g + βB + N_K. With constraints or nonsmooth data all of it is in `backward`."""

    def is_inclusion(self, problem: Structure) -> bool:
        return not problem.is_smooth or type(self).backward is not Inclusion.backward

    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        return self._smooth_field(levels, t, x) if levels.is_smooth else jnp.zeros_like(x)

    def backward(self, levels: Levels, t: Array, state: Array, h: Array) -> Array:
        return state if levels.is_smooth else self._resolvent(levels, t, state, h)

    def _confined(self, levels: Levels, t: Array, state: Array) -> Array:
        if type(self).backward is not Inclusion.backward:
            return super()._confined(levels, t, state)
        x, *velocity = jnp.split(state, 1 + self.second_order)
        return jnp.concatenate([levels.lower.domain._project(x), *velocity])

    def _smooth_field(self, levels: Levels, t: Array, x: Array) -> Array:
        raise NotImplementedError

    def _resolvent(self, levels: Levels, t: Array, state: Array, h: Array) -> Array:
        raise NotImplementedError

    def _force(self, levels: Levels, t: Array, x: Array) -> Array:
        return -self.step(t) * (levels.upper.operator(x) + self.penalty(t) * levels.lower.operator(x))


class SecondOrder(Penalized, Flow):
    """A flow whose state is x followed by as many further variables. A subclass declares `velocity`."""

    second_order: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        given = getattr(self, "velocity", None)
        object.__setattr__(self, "velocity", as_array(flattened(0.0 if given is None else given), "velocity"))

    def initial(self, x: Array) -> Array:
        return jnp.concatenate([x, as_point(self.velocity, "velocity", len(x))])  # type: ignore[attr-defined]


class Inertial(SecondOrder):
    """ẍ + γẋ + η·d/dt(Vx) + κ·Vx = 0, integrated with no derivative of V: ẋ = v − ηVx and v̇ = −γẋ − κVx."""

    def _coefficients(self, t: Array) -> tuple[Scalar, Scalar, Scalar]:
        """γ, η and κ."""
        raise NotImplementedError

    def _residual(self, levels: Levels, t: Array, x: Array) -> Array:
        """Vx = x − P(x − cBx − λA^g x). A nonsmooth upper level enters by its resolvent instead."""
        step = self.step(t)
        penalty = self.penalty(t)
        push = -step * penalty * levels.lower.operator(x)
        if not levels.upper.smooth:
            return -levels.upper.displacement(x, push, step, penalty)
        return -levels.lower.projected_move(x, push - step * levels.upper.operator(x), step * penalty)

    def initial(self, x: Array, levels: Levels, t: Array) -> Array:  # type: ignore[override]
        return super().initial(x) + jnp.concatenate(
            [0 * x, self._coefficients(t)[1] * self._residual(levels, t, x)]
        )

    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        position, v = jnp.split(x, 2)
        friction, curvature, pull = self._coefficients(t)
        residual = self._residual(levels, t, position)
        velocity = v - curvature * residual
        return jnp.concatenate([velocity, -friction * velocity - pull * residual])


class Accelerated(Inertial):
    """One for a lower-level potential, with κ = 1 and η as `hessian_damping`. A subclass gives `damping` a default."""

    damping: Schedule = parameter(None, "nonnegative")
    hessian_damping: Schedule = parameter(0.0, "nonnegative")
    velocity: ArrayLike | None = None

    default_step: ClassVar[str] = "1/(G*n^1.5)"
    default_product: ClassVar[str] = "1/L"
    requires: ClassVar[tuple[str, ...]] = ("smooth", "potential", "upper_potential")

    def default_horizon(self, problem: Structure) -> float:
        # Without that damping the flow oscillates, and an accurate run costs in proportion to its length.
        known = plain_values(self.hessian_damping)
        if known is None:
            raise TypeError(
                "The default horizon depends on `hessian_damping`, which is traced. Give `until`."
            )
        return 1e8 if known.values([0.0, 1e8]).all() else 1e4
