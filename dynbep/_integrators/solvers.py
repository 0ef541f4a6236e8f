"""Choosing a solver for a flow, and adapting any Diffrax solver to the package's loop."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp

from .._numerics.arrays import DENSE_LIMIT, SMALL, Array, require
from .resolvent_steps import ResolventSteps
from .rodas4 import Rodas4
from .switching import Switching

_RODAS4, _SWITCHING, _RESOLVENT_STEPS = Rodas4(), Switching(), ResolventSteps()
_TSIT5: Any = diffrax.Tsit5()
_IMEX = (diffrax.KenCarp3, diffrax.KenCarp4, diffrax.KenCarp5, diffrax.Sil3)


def choose(solver: Any, flow: Any, inclusion: bool, n: int) -> Any:
    if inclusion:
        if solver is not None:
            raise ValueError(
                f"With constraints or nonsmooth data, {type(flow).__name__} is an inclusion and not an "
                "ODE, so it moves by resolvent steps. Leave `solver` out."
            )
        return _RESOLVENT_STEPS
    if solver is None:
        return _RODAS4 if n <= SMALL else _SWITCHING
    require(solver, diffrax.AbstractSolver, "solver", "a Diffrax solver such as diffrax.Tsit5()")
    if not (isinstance(solver.term_structure, type) or isinstance(_unwrapped(solver), _IMEX)):
        raise ValueError(
            f"`solver` {name_of(solver)} is for stochastic or partitioned equations. Choose one for ODEs."
        )
    # Step doubling gives an error estimate to a solver that has none.
    return solver if isinstance(solver, diffrax.AbstractAdaptiveSolver) else diffrax.HalfSolver(solver)


def _unwrapped(solver: Any) -> Any:
    return solver.solver if isinstance(solver, diffrax.HalfSolver) else solver


def name_of(solver: Any) -> str:
    return "Tsit5 and Rodas4" if isinstance(solver, Switching) else type(_unwrapped(solver)).__name__


def terms_for(solver: Any, field: Any) -> Any:
    """A solver that splits the equation treats all of it implicitly."""
    if isinstance(_unwrapped(solver), _IMEX):
        return diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, args: jnp.zeros_like(y)), diffrax.ODETerm(field)
        )
    return diffrax.ODETerm(field)


def with_tolerances(solver: Any, controller: Any) -> Any:
    """An implicit solver's root finder takes the tolerances that it lacks from the controller."""
    if isinstance(solver, diffrax.HalfSolver):
        return diffrax.HalfSolver(with_tolerances(solver.solver, controller))
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    finder = solver.root_finder
    unset = [name for name in ("rtol", "atol") if not isinstance(getattr(finder, name), int | float)]
    unset += [] if callable(finder.norm) else ["norm"]
    values = [getattr(controller, name) for name in unset]
    return eqx.tree_at(lambda each: [getattr(each.root_finder, name) for name in unset], solver, values)


def is_rosenbrock(solver: Any, stiff: Array) -> Array:
    return jnp.asarray(stiff if isinstance(solver, Switching) else isinstance(solver, Rodas4))


def error_order(solver: Any, terms: Any, stiff: Array) -> Array:
    if isinstance(solver, Switching):
        return jnp.where(stiff, _RODAS4.error_order(terms), _TSIT5.error_order(terms))
    return solver.error_order(terms)


def evaluations(solver: Any, n: int, stiff: Array) -> Array:
    """Of the field, in one step. A Jacobian counts as n. For GMRES and stock implicit solvers it is a lower bound."""
    if isinstance(solver, Switching):
        return jnp.where(stiff, evaluations(_RODAS4, n, stiff), evaluations(_TSIT5, n, stiff))
    if isinstance(solver, diffrax.HalfSolver):
        return 3 * evaluations(solver.solver, n, stiff)
    if isinstance(solver, Rodas4):
        return 8 + (n if n <= DENSE_LIMIT else 7)
    if isinstance(solver, ResolventSteps):
        return 7
    stages = getattr(getattr(solver, "tableau", None), "num_stages", 1)
    return stages + (n if isinstance(solver, diffrax.AbstractImplicitSolver) else 0)
