"""The inequality by which one step of a method nears the Tikhonov path. The manual's proofs derive each."""

from dataclasses import dataclass
from typing import Any

from .._schedules.schedule import Schedule
from .theorem import Finding


@dataclass(frozen=True, eq=False, kw_only=True)
class Descent:
    """A proved contraction towards the path, from which `measure` computes the "error_bound".

    A method returns one from `descent(facts)`. Let x_β be the equilibrium of βf + g, and e the method's own
    distance from it. A scheme has e⁺ ≤ √(1 − θ)·e + stretch·‖x_β⁺ − x_β‖ + slip·|λ⁺ − λ|·‖A^g x_β‖, and
    a flow the same with derivatives: e′ ≤ −θe/2 + …. Each number below may be a schedule.

    Parameters
    ----------
    hypotheses : list of Finding
        What the inequality needs. Those on the limits of schedules do not belong here.
    penalty, rate
        β and θ.
    margin
        The inequality holds at the times at which this is not negative.
    spread
        After a step, ‖x − x_β‖ ≤ spread·e.
    memory
        At a saved point, e ≤ stretch·‖x − x_β‖ + memory·speed.
    stretch, slip, step
        The factors above, and the λ whose change `slip` weighs.
    from_auxiliary : bool
        Whether y stands for x in the bound on e at a saved point.
    """

    hypotheses: list[Finding]
    penalty: Schedule
    rate: Schedule | float
    margin: Schedule | float = 1.0
    spread: Schedule | float = 1.0
    memory: Schedule | float = 0.0
    stretch: Schedule | float = 1.0
    slip: Schedule | float = 0.0
    step: Schedule | float = 0.0
    from_auxiliary: bool = False

    @classmethod
    def of(
        cls,
        hypotheses: list[Finding],
        penalty: Schedule,
        kappa: Schedule | float,
        pull: Schedule | float,
        **others: Any,
    ) -> "Descent":
        """For V⁺ ≤ V − `kappa`·W − `pull`·‖y − x_β‖² at this `penalty`, under these `hypotheses`.

        The `others` are further fields.
        """
        others = {"margin": kappa, **others}
        return cls(hypotheses=hypotheses, penalty=penalty, rate=kappa * pull / (kappa + pull), **others)
