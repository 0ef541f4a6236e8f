"""One step of a Diffrax solver along a flow, with or without noise."""

from typing import TYPE_CHECKING, Any, cast

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optimistix

from .._base.arguments import require
from .._base.arrays import Array, PyTree
from .._jax.programs import needs

if TYPE_CHECKING:
    from .discretization import FlowStep

# An implicit stage is solved to this share of the state, which is far below any rule's own error.
_STAGE_TOLERANCE = 1e-11


class _Increment(diffrax.AbstractBrownianPath):  # type: ignore[misc]
    """The Brownian path as one step sees it."""

    value: Array
    t0 = 0.0
    t1 = 1.0
    levy_area = diffrax.BrownianIncrement

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        return diffrax.BrownianIncrement(dt=t1 - t0, W=self.value) if use_levy else self.value


def differentiable_both_ways(solver: Any) -> Any:
    """With the one loop over stages that JAX can differentiate forwards and backwards."""
    if not isinstance(solver, diffrax.AbstractRungeKutta) or solver.scan_kind is not None:
        return solver
    return eqx.tree_at(lambda each: each.scan_kind, solver, "bounded", is_leaf=lambda each: each is None)


def _prepared(solver: Any, state: Array) -> Any:
    solver = differentiable_both_ways(solver)
    if isinstance(solver, diffrax.AbstractImplicitSolver) and not isinstance(solver.root_finder.rtol, float):
        finder = optimistix.Newton(_STAGE_TOLERANCE, _STAGE_TOLERANCE * (jnp.abs(state).max() + 1e-100))
        solver = eqx.tree_at(lambda each: each.root_finder, solver, finder)
    return solver


def _noisy_terms(solver: Any, step: "FlowStep", drift: diffrax.ODETerm) -> diffrax.MultiTerm:
    def diffusion(t: Any, state: Any, _: PyTree) -> Array:
        found = step.flow.diffusion(step.levels.uncounted(), jnp.asarray(t), state)
        return jnp.diag(found) if found.ndim == 1 else found

    name = type(solver).__name__
    if not isinstance(solver, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver):
        raise ValueError(f"{name} is no solver for stochastic equations. Choose one such as diffrax.Euler().")
    if (
        getattr(solver, "minimal_levy_area", diffrax.AbstractBrownianIncrement)
        is not diffrax.AbstractBrownianIncrement
    ):
        raise ValueError(
            f"{name} needs Lévy areas, which a run's Brownian path lacks. Choose diffrax.Heun()."
        )
    if not isinstance(solver, diffrax.AbstractItoSolver) and needs(
        lambda z: diffusion(step.t, z, None), step.state
    ):
        raise ValueError(
            f"{name} reads noise in Stratonovich's sense, and a `diffusion` that depends on the state is in Itô's. "
            "Choose diffrax.Euler() or diffrax.ItoMilstein()."
        )
    assert step.increment is not None
    return diffrax.MultiTerm(drift, diffrax.ControlTerm(diffusion, _Increment(value=step.increment)))  # type: ignore[call-arg]


def _explicit_step(tableau: diffrax.ButcherTableau, step: "FlowStep") -> Array:
    """Written out, its stages are quick to trace, and keep their warm starts."""
    slopes = [step.field(step.state)]
    # A last stage of weight 0 serves the error estimate alone.
    count = np.flatnonzero(tableau.b_sol)[-1]
    for share, weights in zip(tableau.c[:count], tableau.a_lower, strict=False):
        state = step.state + step.h * (weights @ jnp.stack(slopes))
        slopes.append(step.flow.field(step.levels, step.t + share * step.h, state))
    return step.state + step.h * (tableau.b_sol[: count + 1] @ jnp.stack(slopes))


def solver_step(solver: Any, step: "FlowStep") -> Array:
    """It is NaN if an implicit stage fails."""
    require(solver, diffrax.AbstractSolver, "solver", "a Diffrax solver such as diffrax.Heun()")
    if isinstance(solver, diffrax.AbstractERK) and step.increment is None:
        return _explicit_step(cast(diffrax.ButcherTableau, solver.tableau), step)
    unseen = step.levels.uncounted()
    terms: Any = diffrax.ODETerm(
        lambda t, state, _: step.flow.field(unseen.uncounted(), jnp.asarray(t), state)
    )
    if step.increment is not None:
        terms = _noisy_terms(solver, step, terms)
    elif not isinstance(solver.term_structure, type):
        raise ValueError(
            f"{type(solver).__name__} is for stochastic or partitioned equations. Choose one for ODEs."
        )
    solver = _prepared(solver, step.state)
    ends = step.t, step.t + step.h
    carried = solver.init(terms, *ends, step.state, None)
    state, _, _, _, result = solver.step(terms, *ends, step.state, None, carried, False)
    step.flow.field(unseen, step.t, step.state)
    stages = getattr(getattr(solver, "tableau", None), "num_stages", 1)
    step.levels.lower.count(stages * unseen._ledger.operator_calls, stages * unseen._ledger.resolvent_calls)
    return jnp.where(result == diffrax.RESULTS.successful, state, jnp.nan)
