from types import SimpleNamespace
from typing import ClassVar

import numpy as np
from jax import Array

from dynbep import Facts, Levels, Schedule, Scheme, State, Step, Theorem, parameter
from dynbep.toolkit import Load, Slopes

from ._shared.hypotheses import short_cocoercive_steps
from ._shared.loads import upper_load


class SequentialAveraging(Scheme):
    """Sequential averaging (BiG-SAM), also known as the viscosity or Halpern method. B must be cocoercive.

        y = P_K(x − cBx),    x⁺ = a(x − m·A^g x) + (1 − a)y

    From Sabach and Shtern, "A first order method for solving convex bilevel optimization problems".

    Parameters
    ----------
    step, upper_step : number, str or callable
        c and m, by default 1/L and 1/G.
    anchor_weight : number, str or callable
        a, by default min(1, 2/n).
    """

    step: Schedule = parameter("1/L", noisy="1/(L*n^0.75)")
    upper_step: Schedule = parameter("1/G")
    anchor_weight: Schedule = parameter("min(1, 2/n)", "nonnegative")
    requires: ClassVar[tuple[str, ...]] = (
        "smooth",
        "cocoercive",
        "monotone",
        "upper_smooth",
        "upper_potential",
        "upper_strong",
    )
    stability_limit: ClassVar[float | None] = 2.0

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        x = state.x
        a = self.anchor_weight(n)
        y = levels.lower.project(x - self.step(n) * levels.lower.operator(x), self.step(n))
        return Step(a * (x - self.upper_step(n) * levels.upper.operator(x)) + (1 - a) * y, y)

    def selection_rate(self, n: Array, upper_size: Array) -> Array:
        return self.anchor_weight(n) * self.upper_step(n) * upper_size

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        a = at.anchor_weight
        s = at.upper_step
        averaged = abs(1 - a) + a * slopes.upper_growth(s)
        # For a small a the two steps hardly meet. The manual's proof has the term that they add.
        meeting = (1 - a) * (a * s * slopes.upper) ** 2 / (1 - at.step * slopes.cocoercive / 2)
        apart = np.sqrt(
            slopes.upper_growth(a * s) ** 2 + np.where((a <= 1) & (meeting >= 0), meeting, np.inf)
        )
        return [upper_load(np.minimum(averaged, apart), slopes)]

    def theorems(self, facts: Facts) -> list[Theorem]:
        longest = 2 / (facts.constant("G") + facts.constant("mu"))
        hypotheses = [
            *facts.monotone,
            facts.lower.potential,
            *facts.lower.explicit,
            facts.nonsmooth_term,
            facts.upper.potential,
            facts.upper.strongly_monotone,
            facts.upper.lipschitz,
            facts.always("cL ≤ 1", self.step * facts.lipschitz, 0.0, 1 + 1e-9),
            facts.always(f"s ≤ 2/(G + μ) = {longest:.6g}", self.upper_step, 0.0, longest * (1 + 1e-9)),
            *facts.vanishes_slowly("a", self.anchor_weight),
        ]
        standing = [
            *facts.strongly_monotone,
            *facts.lower.explicit,
            *facts.upper.explicit,
            *short_cocoercive_steps(facts, self.step),
            facts.ends_below("a", self.anchor_weight, 1.0),
        ]
        return [
            facts.by_vanishing("Sequential averaging", standing, self.anchor_weight * self.upper_step, "a·s"),
            Theorem("Sabach and Shtern", hypotheses, "x → the solution"),
        ]
