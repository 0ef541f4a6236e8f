from types import SimpleNamespace
from typing import ClassVar

import equinox as eqx
from jax import Array

from dynbep import Facts, Levels, Schedule, Scheme, State, Step, Theorem, parameter
from dynbep.toolkit import Load, Slopes

from ._shared.hypotheses import descending, short_cocoercive_steps
from ._shared.loads import upper_load


class HybridSteepestDescent(Scheme):
    """Yamada's hybrid steepest descent, or with `proximal` the second version of Bi-SG. B must be cocoercive.

        y = P_K(x − cBx),    x⁺ = y − m·A^g y    or    x⁺ = J^g_m(y)

    From Yamada, "The hybrid steepest descent method for the variational inequality problem over the intersection
    of fixed point sets of nonexpansive mappings", and Merchav and Sabach, "Convex bi-level optimization problems
    with nonsmooth outer objective function".

    Parameters
    ----------
    step, upper_step : number, str or callable
        c and m, by default 1/L and 1/(G·n^0.75).
    proximal : bool
        Whether the upper level enters by its resolvent.
    """

    step: Schedule = parameter("1/L", noisy="1/(L*n^0.75)")
    upper_step: Schedule = parameter("1/(G*n^0.75)", noisy="1/(mu*n+G)")
    proximal: bool = eqx.field(default=False, static=True)
    requires: ClassVar[tuple[str, ...]] = ("smooth", "cocoercive", "monotone")
    stability_limit: ClassVar[float | None] = 2.0

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        c = self.step(n)
        m = self.upper_step(n)
        y = levels.lower.project(state.x - c * levels.lower.operator(state.x), c)
        return Step(levels.upper.resolvent(y, m) if self.proximal else y - m * levels.upper.operator(y), y)

    def selection_rate(self, n: Array, upper_size: Array) -> Array:
        return self.upper_step(n) * upper_size

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        return [] if self.proximal else [upper_load(slopes.upper_growth(at.upper_step), slopes)]

    def theorems(self, facts: Facts) -> list[Theorem]:
        yamada = [
            *descending(facts, self.upper_step),
            facts.lower.cocoercive,
            facts.nonsmooth_term,
            facts.stable("c", self.step, 2.0, cocoercive=True),
        ]
        potentials = [*facts.monotone, facts.lower.potential, facts.lower.lipschitz, facts.upper.potential]
        # Only an explicit upper step leaves the domain.
        explicit = [] if self.proximal else [facts.upper.lipschitz, *facts.lower.explicit]
        standing = [*facts.strongly_monotone, *explicit, *short_cocoercive_steps(facts, self.step)]
        return [
            facts.by_vanishing("Hybrid steepest descent", standing, self.upper_step, "m"),
            *([] if self.proximal else [Theorem("Yamada", yamada, "x → the solution")]),
            Theorem(
                "Merchav and Sabach",
                [*potentials, facts.nonsmooth_term, *facts.square_summable("m", self.upper_step)],
                "x nears the lower level's solutions, and the best upper value so far tends to the least",
                "nothing",
            ),
        ]
