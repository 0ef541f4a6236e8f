"""The four flows. λ is `step`, β is `penalty`, and B is the lower level's operator."""

from typing import Any, ClassVar

import jax.numpy as jnp

from .._method.levels import Levels
from .._method.method import Flow, Penalized, parameter
from .._numerics.arrays import Array, as_array, as_point
from .._problems.problems import Statement
from .._problems.scales import parts_of
from .._schedules.schedule import Schedule


class _Forward(Penalized, Flow):
    _forward: ClassVar[bool] = True

    def _displacement(self, levels: Levels, t: Array, x: Array) -> tuple[Array, Array, Array]:
        """y − x for y = J^g_λ(x − cBx), with c = λβ and Bx."""
        step = self.step(t)
        c, Bx = step * self.penalty(t), levels.lower.operator(x)
        return levels.upper.displacement(x, -c * Bx, step), c, Bx

    def auxiliary(self, levels: Levels, t: Array, x: Array) -> Array:
        step = self.step(t)
        return levels.upper.resolvent(x - step * self.penalty(t) * levels.lower.operator(x), step)


class FBF(_Forward):
    """The forward-backward-forward flow: y = J^g_λ(x − λβBx) and ẋ = y − x + λβ(Bx − By).

    B must be monotone and L-Lipschitz wherever x goes, with λβL < 1. From Mittal, Gautam and
    Vetrivel, "Forward-backward-forward dynamics for bilevel equilibrium problem".
    """

    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        move, c, Bx = self._displacement(levels, t, x)
        return move - c * levels.lower.operator_change(x, move, Bx)


class ForwardBackward(_Forward):
    """The forward-backward flow ẋ = J^g_λ(x − λβBx) − x, for a cocoercive B."""

    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        return self._displacement(levels, t, x)[0]


class Inclusion(Penalized, Flow):
    """A flow driven by A^g + βA^f + N_K. With constraints or nonsmooth data it moves by resolvent steps."""

    def _is_inclusion(self, statement: Statement) -> bool:
        levels = (each for each in (statement.lower, statement.upper) if each is not None)
        return not (statement.domain._whole_space and all(parts_of(each).smooth for each in levels))

    def _force(self, levels: Levels, t: Array, x: Array) -> Array:
        return -self.step(t) * (levels.upper.operator(x) + self.penalty(t) * levels.lower.operator(x))

    def _implicit(self, levels: Levels, t: Array, h: Array, state: Array) -> Array:
        """One implicit Euler step of length h, with the schedules read at t."""
        raise NotImplementedError


class Penalty(Inclusion):
    """The penalty flow ẋ + λ(A^g + βA^f + N_K)x ∋ 0, for monotone levels."""

    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        return self._force(levels, t, x)

    def _implicit(self, levels: Levels, t: Array, h: Array, state: Array) -> Array:
        return levels.combined(lower=self.penalty(t)).resolvent(state, h * self.step(t))


class HeavyBall(Inclusion):
    """The heavy ball ẍ + γẋ + (1+γ)λ(A^g + βA^f + N_K)x ∋ 0, with γ = `damping`.

    It starts at rest unless given a `velocity`, and loses its normal velocity when it meets a wall.
    For a lower level that is not cocoercive, a rotation for one, it can spiral outwards.
    """

    damping: Schedule = parameter(3.0, "nonnegative")
    velocity: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(
            self, "velocity", as_array(0.0 if self.velocity is None else self.velocity, "velocity")
        )

    def initial(self, x: Array) -> Array:
        return jnp.concatenate([x, as_point(self.velocity, "velocity", len(x))])

    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        (position, velocity), damping = jnp.split(x, 2), self.damping(t)
        return jnp.concatenate(
            [velocity, (1 + damping) * self._force(levels, t, position) - damping * velocity]
        )

    def _implicit(self, levels: Levels, t: Array, h: Array, state: Array) -> Array:
        (position, velocity), damping = jnp.split(state, 2), self.damping(t)
        inertia = 1 / (1 + damping * h)
        step = h * h * inertia * (1 + damping) * self.step(t)
        move = levels.combined(lower=self.penalty(t)).displacement(position, inertia * h * velocity, step)
        return jnp.concatenate([position + move, move / h])
