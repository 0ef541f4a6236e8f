from types import SimpleNamespace
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import ArrayLike
from .._method.descent import Descent
from .._method.levels import Levels
from .._method.method import parameter
from .._method.stability import Load, Slopes
from .._method.theorem import Theorem
from .._schedules.schedule import Schedule
from ._shapes import Inclusion, SecondOrder

if TYPE_CHECKING:
    from .. import Facts


class HeavyBall(SecondOrder, Inclusion):
    """The heavy ball ẍ + γẋ + (1+γ)λ(A^g + βB + N_K)x ∋ 0.

    It loses its normal velocity at the domain's boundary. For a lower level that is not cocoercive, a rotation
    for one, it can spiral outwards.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(G·n^0.75) and λβ = 0.9/L. One that is left out follows from the other.
    damping : number, str or callable
        γ, by default 3.
    velocity : array_like, optional
        ẋ at the start, by default 0.
    """

    damping: Schedule = parameter(3.0, "nonnegative")
    velocity: ArrayLike | None = None
    requires: ClassVar[tuple[str, ...]] = ("cocoercive",)

    def _smooth_field(self, levels: Levels, t: Array, x: Array) -> Array:
        position, velocity = jnp.split(x, 2)
        damping = self.damping(t)
        return jnp.concatenate(
            [velocity, (1 + damping) * self._force(levels, t, position) - damping * velocity]
        )

    def _resolvent(self, levels: Levels, t: Array, state: Array, h: Array) -> Array:
        position, velocity = jnp.split(state, 2)
        damping = self.damping(t)
        inertia = 1 / (1 + damping * h)
        step = h * h * inertia * (1 + damping) * self.step(t)
        move = levels.combined(lower=self.penalty(t)).displacement(position, inertia * h * velocity, step)
        return jnp.concatenate([position + move, move / h])

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        if slopes.lower_is_potential:  # then any damping will do
            return []
        load = (1 + at.damping) * at.step * at.penalty * slopes.cocoercive / at.damping**2
        return [Load("(1+γ)λβL/γ²", load, 1.0, constants=f"L = {slopes.cocoercive:.4g}")]

    def _load(self, facts: "Facts", upper_weight: float) -> Schedule:
        """(1+γ)λ(βL + upper_weight·M)/γ², for a 1/L-cocoercive B and a 1/M-cocoercive A^g."""
        upper = facts.upper
        slope = (
            upper.cocoercive_slope
            if upper.cocoercivity
            else facts.constant("G") ** 2 / (upper.modulus or 1.0)
        )
        stiffness = self.penalty * facts.lower.cocoercive_slope + upper_weight * slope
        return (1 + self.damping) * self.step * stiffness / self.damping**2

    def descent(self, facts: "Facts") -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        damping = self.damping
        hypotheses = [
            *facts.strongly_monotone,
            facts.unconstrained,
            facts.lower.cocoercive,
            facts.upper.lipschitz,
            facts.is_constant("γ", damping),
        ]
        kappa = damping * (1 - self._load(facts, 2.0))
        pull = facts.upper.modulus * (1 + damping) * self.step / damping
        return Descent.of(hypotheses, self.penalty, kappa, pull, spread=2**0.5, memory=2 / damping)

    def theorems(self, facts: "Facts") -> list[Theorem]:
        step = self.step
        penalty = self.penalty
        damping = self.damping
        lower = facts.lower
        upper = facts.upper
        standing = [*facts.monotone, facts.unconstrained, lower.lipschitz, facts.is_constant("γ", damping)]
        vanishing = [*facts.vanishes_slowly("λ", step), facts.nondecreasing("1/λ", 1 / step)]
        fixed = facts.is_constant("λβ", step * penalty)
        geometric = facts.geometric(step, penalty)
        potentials = [*standing, lower.potential, upper.potential, upper.lipschitz, geometric]
        damped = facts.stable("(1+γ)λβ/γ²", (1 + damping) * step * penalty / damping**2, 1.0, cocoercive=True)
        slow = facts.changes_slowly("β′/(βγ)", penalty, damping, 1.0)
        proved = [
            *self.descent(facts).hypotheses,
            facts.ends_below("(1+γ)λ(βL + 2M)/γ²", self._load(facts, 2.0), 1.0, for_stability=False),
            # Up to this weaker bound the energy does not fall at a known rate, but it cannot grow.
            facts.ends_below("(1+γ)λ(βL + M)/γ²", self._load(facts, 1.0), 1.0),
        ]
        return [
            facts.by_tracking("The heavy ball", proved, step, penalty),
            Theorem(
                "Attouch and Czarnecki, on oscillators",
                [*standing, lower.potential, upper.squared_distance, fixed, *vanishing],
                "x → the solution",
            ),
            Theorem(
                "Attouch and Czarnecki, with inertia and two scales",
                [*potentials, fixed, *vanishing, facts.tracks(step, penalty, bounded=True)],
                "x → a solution",
                remark="Its abstract has all but the last hypothesis.",
            ),
            Theorem(
                "Attouch and Maingé",
                [*standing, lower.cocoercive, damped, upper.squared_distance, *vanishing],
                "x → the solution",
                remark="Its abstract has the bound on γ and the conclusion.",
            ),
            Theorem(
                "Boţ and Csetnek, of second order",
                [
                    *potentials,
                    facts.is_constant("λ", step),
                    facts.tends_to("β", penalty, np.inf),
                    facts.nondecreasing("β", penalty),
                    slow,
                ],
                "x → a solution",
            ),
        ]
