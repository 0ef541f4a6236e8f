"""Which integrator steps a flow."""

from typing import Any

from .._numerics.arrays import SMALL
from .integrator import Integrator
from .resolvent_steps import ResolventSteps
from .rosenbrock import Rosenbrock


def choose(solver: Any, flow: Any, inclusion: bool, n: int) -> Integrator:
    if inclusion:
        if solver is not None:
            raise ValueError(
                f"With constraints or nonsmooth data, {type(flow).__name__} is an inclusion and not an "
                "ODE, so it moves by resolvent steps. Leave `solver` out."
            )
        return ResolventSteps()
    if solver is None and n <= SMALL:
        return Rosenbrock()
    # These import Diffrax, which a script that does without it need not wait for.
    from .from_diffrax import adapted
    from .switching import Switching

    return Switching() if solver is None else adapted(solver)
