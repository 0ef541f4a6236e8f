"""Inertial terms that several schemes share."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynbep import Facts, Flow, Schedule, State, flows
from dynbep.toolkit import Descent, Finding, divide

from .hypotheses import constant_inertia
from .named import TimeStep

_SAMPLE_TIMES = np.r_[0.0, np.geomspace(1, 1e12, 25).round()]


def extrapolate(state: State, inertia: Array | float) -> Array:
    return state.x + inertia * (state.x - state.previous)


def capped(inertia: Array, budget: Array, size: Array) -> Array:
    """min(inertia, budget/size), which keeps the inertial terms summable."""
    return jnp.minimum(inertia, divide(budget, size, inertia))


def is_zero(inertia: Schedule) -> bool:
    return not inertia.values(_SAMPLE_TIMES).any()


def penalty_flow(step: Schedule, penalty: Schedule, inertia: Schedule) -> Flow | None:
    """The flow behind a proximal scheme: the heavy ball with α = 1/(1 + γ), or its limit at α = 0."""
    if is_zero(inertia):
        return flows.Penalty(step, penalty)
    values = inertia.values(_SAMPLE_TIMES)
    return flows.HeavyBall(step, penalty, 1 / inertia - 1) if ((values > 0) & (values <= 1)).all() else None


def proximal_schedules(
    flow: flows.Penalty | flows.HeavyBall, step: TimeStep
) -> tuple[Schedule, Schedule, Schedule]:
    """The other way round: λ, β and α of the proximal scheme that steps along one of those flows."""
    h, sampled = step.h, step.sampled
    length = sampled(flow.step) if step.is_unit else h * sampled(flow.step)
    inertia = Schedule(0.0)
    if isinstance(flow, flows.HeavyBall):
        inertia = 1 / (1 + h * sampled(flow.damping))
        length = length if step.is_unit else length * h * (1 + sampled(flow.damping)) * inertia
    return length, sampled(flow.penalty), inertia


def inertial_descent(
    facts: Facts,
    own: list[Finding],
    step: Schedule,
    penalty: Schedule,
    inertia: Schedule,
    sigma: Schedule | float,
) -> Descent:
    """Of x⁺ = J_λ(x + αd − cBx), where σ = cL. It is 0 if B is inside the resolvent."""
    share = inertia / (1 - inertia)
    room = 1 - 3 * inertia - sigma / 2
    return Descent.of(
        [*facts.strongly_monotone, *own, *constant_inertia(facts, inertia, 1 / 3, "1/3")],
        penalty,
        room / (1 - 2 * inertia),
        2 * facts.upper.modulus * step / (1 - inertia),
        spread=(1 - share) ** -0.5,
        memory=share + (share * (1 - share)) ** 0.5,
    )
