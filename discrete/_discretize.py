"""From a flow to a scheme."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax

from dynbep import Flow, Schedule, Scheme
from dynbep.toolkit import as_time_step

from ._rules import ExplicitEuler, ForwardBackwardEuler, ImplicitEuler, SolverStep, SymplecticEuler
from ._shared.named import NAMED, TimeStep

if TYPE_CHECKING:
    import diffrax

# "splitting" takes the two levels apart, which only a named scheme can.
_RULES = {
    "explicit": ExplicitEuler,
    "implicit": ImplicitEuler,
    "forward-backward": ForwardBackwardEuler,
    "symplectic": SymplecticEuler,
    "splitting": None,
}


def discretize(
    flow: Flow,
    rule: "str | diffrax.AbstractSolver",
    h: float | jax.Array | str | Schedule | Callable[..., float] = 1.0,
) -> Scheme:
    """The scheme whose iteration n takes the flow from t = (n − 1)h to nh.

    Each named rule reads the schedules at the start of its step.

    Parameters
    ----------
    flow : Flow
    rule : {"explicit", "implicit", "forward-backward", "symplectic", "splitting"} or diffrax.AbstractSolver
        One of Euler's rules, Lie splitting, or one step of a solver such as `diffrax.Heun()`.
    h : float, str or callable
        The time that one iteration covers. For a schedule of n, the time is the sum of the steps so far.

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
    step = as_time_step(h)
    return _scheme(flow, rule, step).discretizing(flow, step)


def _scheme(flow: Flow, rule: object, h: Any) -> Scheme:
    if not (isinstance(rule, str) and rule in _RULES):
        return SolverStep(flow, h, _as_solver(rule))
    maker = None if isinstance(h, Schedule) else NAMED.get((type(flow), rule))
    if maker and (named := maker(flow, TimeStep(h, is_unit=isinstance(h, float) and h == 1))) is not None:
        return named
    if (general := _RULES[rule]) is None:
        raise ValueError(
            'The `rule` "splitting" needs a constant h, and a flow driven by the sum of the two levels, as Penalty '
            f'and HeavyBall are. {type(flow).__name__} is not such a sum here: use "explicit" or "implicit".'
        )
    return general(flow, h)


def _as_solver(rule: object) -> "diffrax.AbstractSolver":
    if not isinstance(rule, str):
        import diffrax  # it is slow to import

        if isinstance(rule, diffrax.AbstractSolver):
            return rule
    raise ValueError(
        f"`rule` must be one of {', '.join(map(repr, _RULES))}, or a Diffrax solver such as diffrax.Heun(), "
        f"but is {rule!r:.60}."
    )
