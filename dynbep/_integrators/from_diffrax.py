"""Any Diffrax solver as an integrator."""

import dataclasses
from typing import Any, cast

import diffrax
import equinox as eqx
import jax.numpy as jnp
import optimistix

from .._base.arguments import require
from .._base.arrays import Array, Flag, PyTree, Scalar
from .._jax.control import zeros_like_result
from .._method.solver_steps import differentiable_both_ways
from .dynamics import Dynamics
from .integrator import Integrator, Memory, OneStep, RawStep, Span
from .rodas4 import Rodas4
from .rosenbrock import Rosenbrock

_IMEX = (diffrax.KenCarp3, diffrax.KenCarp4, diffrax.KenCarp5, diffrax.Sil3)


def adapted(solver: diffrax.AbstractSolver, is_transformed: bool) -> Integrator:
    require(solver, diffrax.AbstractSolver, "solver", "a Diffrax solver such as diffrax.Tsit5()")
    if not (isinstance(solver.term_structure, type) or isinstance(_unwrapped(solver), _IMEX)):
        raise ValueError(
            f"`solver` {_Adapter(solver).name} is for stochastic or partitioned equations. Choose one for ODEs."
        )
    if type(solver) is Rodas4:
        return Rosenbrock(reversible=is_transformed)
    if is_transformed:
        solver = differentiable_both_ways(solver)
    # Step doubling gives an error estimate to a solver that has none.
    return _Adapter(
        solver if isinstance(solver, diffrax.AbstractAdaptiveSolver) else diffrax.HalfSolver(solver)
    )


def _unwrapped(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    return solver.solver if isinstance(solver, diffrax.HalfSolver) else solver


def _field(t: PyTree, state: Array, dynamics: Dynamics) -> Array:
    return type(dynamics).field(dynamics, t, state)


def _with_tolerances(solver: diffrax.AbstractSolver, dynamics: Dynamics) -> diffrax.AbstractSolver:
    """An implicit solver's root finder takes the tolerances that it lacks from the run."""
    if isinstance(solver, diffrax.HalfSolver):
        return diffrax.HalfSolver(_with_tolerances(solver.solver, dynamics))
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    finder = solver.root_finder
    rtol, atol = cast(tuple[float, float], (dynamics.rtol, jnp.min(dynamics.atol)))  # traced ones serve too
    controller = diffrax.PIDController(rtol=rtol, atol=atol)
    unset = [name for name in ("rtol", "atol") if not isinstance(getattr(finder, name), int | float)]
    unset += [] if callable(finder.norm) else ["norm"]
    if isinstance(solver, _IMEX) and isinstance(finder, diffrax.VeryChord) and "rtol" in unset:
        # With these solvers, Diffrax's default takes a root that is exact for a failure, and the steps fall to 1e-6.
        return eqx.tree_at(lambda each: each.root_finder, solver, optimistix.Chord(rtol, atol))
    values = [getattr(controller, name) for name in unset]
    return eqx.tree_at(lambda each: [getattr(each.root_finder, name) for name in unset], solver, values)


@dataclasses.dataclass(frozen=True)
class _Adapter(OneStep):
    solver: Any
    needs_derivatives = False

    @property
    def name(self) -> str:
        return type(_unwrapped(self.solver)).__name__

    @property
    def _terms(self) -> Any:
        """A solver that splits the equation treats all of it implicitly."""
        if isinstance(_unwrapped(self.solver), _IMEX):
            return diffrax.MultiTerm(
                diffrax.ODETerm(lambda t, y, args: jnp.zeros_like(y)), diffrax.ODETerm(_field)
            )
        return diffrax.ODETerm(_field)

    def first_carried(self, dynamics: Dynamics, span: Span, state: Array) -> PyTree:
        return _with_tolerances(self.solver, dynamics).init(self._terms, span.t0, span.t1, state, dynamics)

    def step(self, dynamics: Dynamics, span: Span, state: Array, memory: Memory) -> RawStep:
        solver = _with_tolerances(self.solver, dynamics)
        y1, error, dense, carried, result = solver.step(
            self._terms, span.t0, span.t1, state, dynamics, memory.carried, span.jumped
        )
        return RawStep(
            state=y1,
            error=jnp.asarray(error),
            dense=dense,
            carried=carried,
            ok=result == diffrax.RESULTS.successful,
        )

    def blank_dense(self, dynamics: Dynamics, span: Span, state: Array, memory: Memory) -> PyTree:
        return zeros_like_result(lambda: self.step(dynamics, span, state, memory).dense)

    def interpolate(self, dense: PyTree, span: Span, t: Array) -> Array:
        return self.solver.interpolation_cls(t0=span.t0, t1=span.t1, **dense).evaluate(t)

    def error_order(self, stiff: Flag) -> Scalar:
        return self.solver.error_order(self._terms)

    def evaluations(self, n: int, stiff: Flag) -> Scalar:
        if isinstance(self.solver, diffrax.HalfSolver):
            return 3 * _Adapter(self.solver.solver).evaluations(n, stiff)
        if isinstance(self.solver, Rodas4):
            return Rosenbrock().evaluations(n, stiff)
        stages = getattr(getattr(self.solver, "tableau", None), "num_stages", 1)
        return stages + (n if isinstance(self.solver, diffrax.AbstractImplicitSolver) else 0)
