"""From a flow to a scheme."""

from typing import Any

import jax

from dynbep import Flow, Schedule, Scheme, flows

from ._douglas_rachford import DouglasRachford
from ._euler import ExplicitEuler, ImplicitEuler
from ._fbf import FBF
from ._inertial_forward_backward import InertialForwardBackward
from ._prox_penalization import ProxPenalization
from ._proximal_splitting import ProximalSplitting

_RULES = ("explicit", "implicit", "splitting")


def discretize(flow: Flow, rule: str, h: float | jax.Array = 1.0) -> Scheme:
    """The scheme whose iteration n takes the flow from t = (n − 1)h to nh.

    Each rule reads the schedules at the start of its step.

    Parameters
    ----------
    flow : Flow
    rule : {"explicit", "implicit", "splitting"}
        One of Euler's rules, or Lie splitting.
    h : float
        The time that one iteration covers.

    Returns
    -------
    Scheme
        Where the result is a named scheme, it is of that class.

    Raises
    ------
    ValueError
        If the rule is unknown or does not apply to this flow.

    Examples
    --------
    >>> import discrete, dynbep
    >>> type(discrete.discretize(dynbep.flows.Penalty(), "implicit")).__name__
    'ProxPenalization'
    """
    if not isinstance(flow, Flow):
        raise TypeError(f"`flow` must be a flow such as flows.FBF(), but got {type(flow).__name__}.")
    if rule not in _RULES:
        raise ValueError(f"`rule` must be one of {', '.join(map(repr, _RULES))}, but is {rule!r}.")
    ExplicitEuler(flow, h).discretizing(flow, h)  # it checks h before anything is computed from it
    traced = isinstance(h, jax.core.Tracer)
    return _scheme(flow, rule, h if traced else float(h), unit=not traced and bool(h == 1)).discretizing(
        flow, h
    )


def _scheme(flow: Any, rule: str, h: Any, unit: bool) -> Scheme:
    def sampled(schedule: Schedule) -> Schedule:
        return schedule if unit else schedule.retimed(h)

    kind = type(flow)  # exactly, since a subclass may have another field
    if rule != "explicit" and kind in (flows.Penalty, flows.HeavyBall):
        step = sampled(flow.step) if unit else h * sampled(flow.step)
        inertia = Schedule(0.0)
        if kind is flows.HeavyBall:
            inertia = 1 / (1 + h * sampled(flow.damping))
            step = step if unit else step * h * (1 + sampled(flow.damping)) * inertia
        return (ProxPenalization if rule == "implicit" else ProximalSplitting)(
            step, sampled(flow.penalty), inertia
        )
    if rule == "splitting":
        raise ValueError(
            f'The `rule` "splitting" needs a flow driven by the sum of the two levels, as Penalty and HeavyBall '
            f'are. {kind.__name__} is not such a sum: use "explicit" or "implicit".'
        )
    if rule == "implicit":
        return ImplicitEuler(flow, h)
    if kind is flows.DouglasRachford:
        return DouglasRachford(sampled(flow.step), sampled(flow.penalty), h)
    if unit and kind is flows.FBF:
        return FBF(flow.step, flow.penalty)
    if unit and kind in (flows.ForwardBackward, flows.RegularizedNewton):
        named = InertialForwardBackward if kind is flows.ForwardBackward else ProxPenalization
        return named(flow.step, flow.penalty, Schedule(0.0))
    return ExplicitEuler(flow, h)
