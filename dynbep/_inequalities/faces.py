"""What the linear system of one face says about a point: its distance, and what rounding leaves open.

Each equation is perturbed at random by the rounding error of its own terms, and the system carries that to the
solution. For such componentwise errors see Higham, "Accuracy and Stability of Numerical Algorithms", and for their
sampling Kenney and Laub, "Small-sample statistical condition estimates for general matrix functions".
"""

import functools

import numpy as np

from .._base.arrays import EPS, ROUNDING
from .._base.budget import Budget
from .._linalg import host_matrices as matrices
from .._linalg.factors import Breakdown, IterativePseudoinverse, Pseudoinverse, fills_in
from .inequality import Inequality

# A value is zero below this many times the rounding error that the system has carried into it, as a few samples show.
_SAMPLED_ROUNDINGS = 30.0
_SAMPLES = 4
# Samples of rounding still serve while each sum of terms stays within this share.
_SAME_TERMS = 0.1
# A balanced random vector keeps more than this in any null space.
_NULL_SHARE = 1e-5


def _root_mean_square(samples: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(samples**2, axis=1))


class Face:
    """Newton's step on the coordinates that are `free`, and the effect of rounding every term.

    Directions in which nothing changes are left out, so `step` leads to the nearest solution.

    Attributes
    ----------
    force, slope, terms
        The operator at z, its Jacobian, and the size of the terms in each equation.
    units
        A scale for each free coordinate, which balances the rows and columns of the system.
    inverse
        The pseudoinverse of that balanced system.
    step, left
        Newton's step, and the force after it. On the free coordinates, no step can remove what is left.
    """

    # Whether so many entries lie at kinks that Newton's method did not settle.
    is_degenerate = False

    def __init__(
        self,
        problem: Inequality,
        z: np.ndarray,
        free: np.ndarray,
        budget: Budget,
        balancer: matrices.Balancer | None = None,
        *,
        hidden: np.ndarray | float = 0.0,
        constraint_weight: float = 1.0,
        smoothing: float = 0.0,
    ) -> None:
        """`hidden` adds to the size of the terms. A weight above 1 lets constraints count for more than curvature."""
        self.problem = problem
        self.z = z
        self.free = free
        self.hidden = hidden
        self._sampled_terms: np.ndarray | float = 0.0
        self.random = np.random.default_rng(0)
        self.force, self.slope, self.terms = problem.linearized(z, smoothing)
        self.linearized_at = z
        block = matrices.part(self.slope, free, free)
        inverse: type[Pseudoinverse]
        if fills_in(block):
            inverse = IterativePseudoinverse
            self.units = matrices.iteration_units(block)
        else:
            # Near a barrier, an operator's slopes can vanish, and would then set the scales.
            stiffened = block
            if problem.has_barrier.any():
                stiffened = block + matrices.diagonal(problem.barrier_curvatures[free])
            inverse = Pseudoinverse
            balanced = (balancer or matrices.Balancer())(stiffened, free)
            self.units = balanced * np.where(problem.dual[free], constraint_weight, 1 / constraint_weight)
        self.inverse = inverse(matrices.scaled(block, self.units, self.units), budget)
        self._find_step()

    def _find_step(self) -> None:
        """Newton's step with one refinement. What was cached for the last step is dropped."""
        self.terms = self.terms + self.hidden
        self.step = self.solve(-self.force)
        self.step += self.solve(-self.force - self.slope @ self.step)
        self.left = self.force + self.slope @ self.step
        if not np.isfinite(self.step).all():
            raise Breakdown
        if not (np.abs(self.terms - self._sampled_terms) <= _SAME_TERMS * self.terms).all():
            vars(self).pop("_noise", None)
        for name in ("noise", "slack", "allowed"):
            vars(self).pop(name, None)

    def move_to(self, z: np.ndarray) -> None:
        """The same face at a point so near that the factors still serve."""
        self.z = z
        self.force = self.problem.force(z)
        # The terms of pieces would cost a new Jacobian, so they stay.
        self.terms = self.terms - self.hidden if self.problem.pieces else self.problem.linearized(z).terms
        self._find_step()

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The least move of the free coordinates that changes their force by `right`, or by each of its columns."""
        found = np.zeros(right.shape)
        units = self.units if right.ndim == 1 else self.units[:, None]
        found[self.free] = units * self.inverse(units * right[self.free])
        return found

    def refined(self, right: np.ndarray) -> np.ndarray:
        """`solve`, without what the shift in the factors leaves."""
        found = self.solve(right)
        for _ in range(2):
            found += self.solve(right - self.slope @ found)
        return found

    @functools.cached_property
    def _noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Samples of how rounding moves the solution, and of the force that it leaves."""
        self._sampled_terms = self.terms
        errors = EPS * self.terms[:, None] * self.random.normal(size=(len(self.z), _SAMPLES))
        moves = self.solve(errors)
        return moves, errors - self.slope @ moves

    @property
    def samples(self) -> np.ndarray:
        """Moves that rounding might cause, as columns."""
        return self._noise[0]

    @functools.cached_property
    def noise(self) -> np.ndarray:
        """How far rounding moves each coordinate, with what these solves themselves spread around."""
        noise = _root_mean_square(self.samples)
        spread = ((np.abs(self.step) + noise)[self.free] / self.units).max(initial=0.0)
        noise[self.free] += _SAMPLED_ROUNDINGS * EPS * spread * self.units
        return noise

    @functools.cached_property
    def slack(self) -> np.ndarray:
        """The distance from a bound that cannot be told from zero."""
        return _SAMPLED_ROUNDINGS * self.noise

    @functools.cached_property
    def allowed(self) -> np.ndarray:
        """The force that cannot be told from zero."""
        # A solve spreads its largest entry over all the free coordinates, at rounding level.
        largest = ((np.abs(self.step) + self.noise)[self.free] / self.units).max(initial=0.0)
        spread = np.zeros(len(self.z))
        spread[self.free] = self.units * largest
        sizes = matrices.magnitudes(self.slope) if self.problem.pieces else self.problem.sizes
        terms = self.terms + sizes @ spread
        _, sampled_forces = self._noise
        return ROUNDING * terms + _SAMPLED_ROUNDINGS * _root_mean_square(sampled_forces)

    @property
    def is_consistent(self) -> bool:
        """Whether the face's equations have a solution."""
        return bool((np.abs(self.left) <= self.allowed)[self.free].all())

    @property
    def outside(self) -> np.ndarray:
        """The free coordinates that the step takes out of the box."""
        target = self.z + self.step
        below = (target < self.problem.lower - self.slack) & ~self.problem.has_barrier
        return self.free & (below | (target > self.problem.upper + self.slack))

    @property
    def push(self) -> np.ndarray:
        """The force that holds each coordinate against its bound. It is negative where it pulls away."""
        return np.where(self.z <= self.problem.lower, self.left, -self.left)

    @property
    def pulled(self) -> np.ndarray:
        """The held coordinates that the force certainly pulls off their bounds."""
        return ~self.free & self.problem.movable & (self.push < -self.allowed)

    @property
    def pinned(self) -> np.ndarray:
        """The coordinates that are certainly pressed against a bound."""
        return ~self.free & self.problem.movable & (self.push > self.allowed)

    @property
    def inside(self) -> np.ndarray:
        """The coordinates that are certainly off their bounds."""
        margin = self.slack + 2 * np.abs(self.step)
        return self.free & (self.z > self.problem.lower + margin) & (self.z < self.problem.upper - margin)

    @property
    def solves(self) -> bool:
        """Whether z + step solves the linearised inequality, to rounding."""
        return self.is_consistent and not self.outside.any() and not self.pulled.any()

    @functools.cached_property
    def _null_parts(self) -> np.ndarray:
        return self.inverse.null_part(self.random.normal(size=(len(self.units), 2)))

    def null_directions(self, cleaned: bool = True) -> np.ndarray:
        """Random moves that change no equation of the face. Entries that are only rounding are `cleaned` to zero."""
        found = self._null_parts
        directions = np.zeros((len(self.z), 2))
        least = _NULL_SHARE if cleaned else 0.0
        directions[self.free] = np.where(np.abs(found) > least, found, 0.0) * self.units[:, None]
        return directions
