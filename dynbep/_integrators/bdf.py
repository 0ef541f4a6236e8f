"""Backward differentiation formulas (BDF) for any flow, with a plug-in that solves with Newton's matrix.

See Shampine and Reichelt, "The MATLAB ODE suite", and Qi and Sun, "A nonsmooth version of Newton's method".
SciPy has the same formulas, but keeps one Jacobian through a step and halves the step at each kink. Here each
iteration of Newton's method works on the piece of the field where it finds itself.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, Count, Flag, PyTree, Scalar, largest
from .._jax.control import choose
from . import residuals
from .backward_differences import LONGEST_SHARE, Differences
from .dynamics import Dynamics, Point
from .integrator import Attempt, Integrator, Span
from .linear_solver import Equation, LinearSolver

# An implicit step is solved to this share of the tolerance.
_CLOSE = 0.03
_MOST_ITERATIONS = 12


class _Memory(NamedTuple):
    differences: Differences
    kept: PyTree
    # Whether Newton's method converged in the last attempt.
    was_solved: Flag = True


class _Newton(NamedTuple):
    correction: Array
    residual: Array
    at: Point
    kept: PyTree
    # The length of the last change if it stayed on one piece, and whether it was small if it did not.
    last: Scalar = np.inf
    was_small: Flag = False
    solved: Flag = False
    iterations: Count = 0
    evaluations: Scalar = 1.0


@dataclasses.dataclass(frozen=True)
class BDF(Integrator[_Memory, Differences]):
    solver: LinearSolver
    # Then the Jacobian on a piece holds all the way to the root, and a small change of Newton's can be trusted.
    has_affine_pieces: bool
    longest_share = LONGEST_SHARE
    cost = 0.125

    @property
    def name(self) -> str:
        return f"BDF with {self.solver.name}"

    def begin(self, dynamics: Dynamics, span: Span, state: Array) -> tuple[_Memory, Differences]:
        field, at = dynamics.read(span.t0, state)
        differences = Differences.starting(span.t0, state, field, span.length)
        return _Memory(differences=differences, kept=self.solver.begin(dynamics, at)), differences

    def interpolate(self, dense: Differences, span: Span, t: Array) -> Array:
        return dense.at(t)

    def weighted_sum(self, dense: Differences, span: Span, times: Array, weights: Array) -> Array:
        return (weights @ dense.basis(times)) @ dense.table

    def attempt(self, dynamics: Dynamics, span: Span, state: Array, memory: _Memory) -> Attempt:
        differences = memory.differences
        if span.jumped is not False:  # differences taken across a jump would mean nothing
            restarted = Differences.starting(span.t0, state, dynamics.field(span.t0, state), span.length)
            differences = choose(span.jumped, restarted, differences)
        differences = differences.respaced(span.length)
        gamma, prediction, history = differences.equation()
        weights = 1 / (dynamics.atol + dynamics.rtol * jnp.abs(prediction))

        def residual_of(correction: Array) -> tuple[Array, Point]:
            field, at = dynamics.read(span.t1, prediction + correction)
            return gamma * field - history - correction, at

        def iterate(now: _Newton) -> _Newton:
            equation = Equation(
                at=now.at,
                gamma=gamma,
                right=now.residual,
                weights=weights / _CLOSE,
                is_first=now.iterations == 0,
            )
            kept, change = self.solver.solve(dynamics, now.kept, equation)
            correction = now.correction + change.value
            scaled = change.value * equation.weights
            length = jnp.sqrt(scaled @ scaled / len(state))
            residual, at = residual_of(correction)
            is_same_piece = jnp.all(at.free == now.at.free)
            is_small = length < 1
            # The error that remains, from the linear solver's own miss or the rate of convergence.
            left_over = length * jnp.maximum(change.miss, length / now.last)
            # On the stiff side of a kink any change is small, so the other side must agree.
            solved = jnp.where(is_same_piece, is_small | (left_over < 1), now.was_small & is_small)
            # Without a probe the change proves nothing, but the residual bounds the error of a dissipative flow.
            scaled_residual = residual * equation.weights
            solved = jnp.where(change.is_trusted, solved, scaled_residual @ scaled_residual < len(state))
            if not self.has_affine_pieces:
                sensitivity = gamma * kept.stiffness * largest(state)
                solved &= residuals.excess(residual, weights, sensitivity) <= 1
            # Slow convergence on one piece means that the factors are stale.
            is_slow = (is_same_piece & ~solved & (length > now.last / 2)) | jnp.isnan(length)
            return _Newton(
                correction=correction,
                residual=residual,
                at=at,
                kept=kept._replace(drift=jnp.where(is_slow, np.inf, kept.drift)),
                last=jnp.where(is_same_piece, length, np.inf),
                was_small=~is_same_piece & is_small,
                solved=solved,
                iterations=jnp.where(jnp.isnan(length), _MOST_ITERATIONS, now.iterations + 1),
                evaluations=now.evaluations + 1 + change.evaluations,
            )

        guess = jnp.zeros_like(state)
        if not self.has_affine_pieces:
            # The prediction may have overshot a narrow feature that holds the state.
            guess = jnp.where(memory.was_solved, guess, state - prediction)
        residual, at = residual_of(guess)
        first = _Newton(correction=guess, residual=residual, at=at, kept=memory.kept)
        found = lax.while_loop(lambda now: ~now.solved & (now.iterations < _MOST_ITERATIONS), iterate, first)
        differences, accepted = differences.corrected(span.t1, found.correction, found.solved, weights)
        return Attempt(
            state=jnp.where(accepted, differences.table[0], prediction + found.correction),
            error=differences.error,
            dense=differences,
            memory=_Memory(differences=differences, kept=found.kept, was_solved=found.solved),
            accepted=accepted,
            usable=jnp.isfinite(jnp.sum(found.correction)),
            wanted=differences.wanted,
            evaluations=found.evaluations,
        )
