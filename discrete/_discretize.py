"""From a flow to a scheme."""

from typing import Any

from dynbep import Flow, Schedule, Scheme, flows
from dynbep._method.method import Origin
from dynbep._numerics.arrays import as_positive, is_traced, require
from dynbep._schedules.schedule import retimed

from ._euler import ExplicitEuler, ImplicitEuler
from ._fbf import FBF
from ._inertial_forward_backward import InertialForwardBackward
from ._prox_penalization import ProxPenalization
from ._proximal_splitting import ProximalSplitting

_RULES = ("explicit", "implicit", "splitting")


def discretize(flow: Flow, rule: str, h: Any = 1.0) -> Scheme:
    """The scheme whose iteration n takes the flow from t = (n − 1)h to nh.

    `rule` is "explicit" or "implicit" for Euler's rules, or "splitting" for Lie splitting. Each reads the
    schedules at the start of its step. Where the result is a named scheme, it is of that class.
    """
    require(flow, Flow, "flow", "a flow such as flows.FBF()")
    if rule not in _RULES:
        raise ValueError(f"`rule` must be one of {', '.join(map(repr, _RULES))}, but is {rule!r}.")
    h = as_positive(h, "h")
    h, unit = (h, False) if is_traced(h) else (float(h), h == 1)
    origin = Origin(flow, h)

    def sampled(schedule: Schedule) -> Schedule:
        return schedule if unit else retimed(schedule, h)

    # Exact types, since a subclass may have another field.
    if rule != "explicit" and isinstance(flow, flows.Penalty | flows.HeavyBall) and _is_built_in(flow):
        step: Any = sampled(flow.step) if unit else h * sampled(flow.step)
        inertia: Any = 0.0
        if isinstance(flow, flows.HeavyBall):
            inertia = 1 / (1 + h * sampled(flow.damping))
            step = step if unit else step * h * (1 + sampled(flow.damping)) * inertia
        proximal = ProxPenalization if rule == "implicit" else ProximalSplitting
        return proximal(step, sampled(flow.penalty), inertia, _origin=origin)
    if rule == "splitting":
        raise ValueError(
            f'The `rule` "splitting" needs a flow driven by the sum of the two levels, as Penalty and HeavyBall '
            f'are. {type(flow).__name__} is not such a sum: use "explicit" or "implicit".'
        )
    if rule == "implicit":
        return ImplicitEuler(flow, h, _origin=origin)
    if unit and type(flow) is flows.FBF:
        return FBF(flow.step, flow.penalty, _origin=origin)
    if unit and type(flow) is flows.ForwardBackward:
        return InertialForwardBackward(flow.step, flow.penalty, Schedule(0.0), _origin=origin)
    return ExplicitEuler(flow, h, _origin=origin)


def _is_built_in(flow: Flow) -> bool:
    return type(flow) in (flows.Penalty, flows.HeavyBall)
