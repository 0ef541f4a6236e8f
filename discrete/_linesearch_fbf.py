from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from dynbep import Facts, Levels, Schedule, State, Step, Theorem, parameter
from dynbep.toolkit import Descent, norm

from ._shared.hypotheses import within
from ._shared.self_scaled import LONGEST, SelfScaled

# Enough to cross the whole range of floats, should an operator jump.
_MOST_TRIALS = 2000
# That many trials shrink c by 17 decades with this factor. With a larger one, a search may end unfinished.
_SLOWEST_SHRINK = 0.98


class LinesearchFBF(SelfScaled):
    """Tseng's method with a line search, which needs no Lipschitz constant and reads B only in K.

        y = J^g_{c/β}(x − cBx),    x⁺ = P_K(y + c(Bx − By))

    c shrinks until c‖By − Bx‖ ≤ σ‖y − x‖. From Tseng, "A modified forward-backward splitting method for maximal
    monotone mappings". The bilevel form is proved in the manual.

    Parameters
    ----------
    penalty : number, str or callable
        β, by default G·n^0.75/L.
    lower_step : number, str or callable
        The first c, by default 1/L. It need only be of the right order.
    safety : number, str or callable
        σ, by default 0.9.
    shrink, growth : number, str or callable
        The factors on c after a failed trial and before the next search, by default 0.5 and 1.05.
    """

    safety: Schedule = parameter(0.9, "between 0 and 1")
    shrink: Schedule = parameter(0.5, "between 0 and 1")
    growth: Schedule = parameter(1.05)

    def init(self, levels: Levels, x: Array) -> Array:
        return self.lower_step(1)

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        x = state.x
        penalty = self.penalty(n)
        Bx = levels.lower.operator(state.x)

        def trial(c: Array, count: Any) -> tuple[Array, ...]:
            y = levels.upper.resolvent(x - c * Bx, c / penalty, penalty)
            return c, y, levels.lower.operator(y), count

        def too_long(found: tuple[Array, ...]) -> Array:
            c, y, By, count = found
            return (c * norm(By - Bx) > self.safety(n) * norm(y - x)) & (count < _MOST_TRIALS)

        first = trial(state.memory, 0.0)
        c, y, By, count = lax.while_loop(
            too_long, lambda last: trial(self.shrink(n) * last[0], last[3] + 1), first
        )
        levels.lower.count(count, resolvents=count)
        following = jnp.minimum(self.growth(n) * c, LONGEST * self.lower_step(1))
        return Step(levels.lower.project(y + c * (Bx - By)), y, following)

    def descent(self, facts: Facts) -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        hypotheses = [
            *facts.strongly_monotone,
            facts.lower.lipschitz,
            facts.nonsmooth_term,
            within(facts, "σ", self.safety, 1),
            within(facts, "shrink", self.shrink, _SLOWEST_SHRINK),
            facts.always("growth ≥ 1", self.growth, 1.0),
        ]
        # Any c up to σ/L passes the search, so none is shorter than this.
        shortest = float(self.lower_step.values(0.0))
        if facts.lipschitz:
            shortest = min(
                shortest, facts.extremes(self.shrink)[0] * facts.extremes(self.safety)[0] / facts.lipschitz
            )
        pull = 2 * facts.upper.modulus * shortest / self.penalty
        return Descent.of(hypotheses, self.penalty, 1 - self.safety**2, pull)

    def theorems(self, facts: Facts) -> list[Theorem]:
        standing = self.descent(facts).hypotheses
        return [facts.by_vanishing("FBF with a line search", standing, 1 / self.penalty, "1/β")]
