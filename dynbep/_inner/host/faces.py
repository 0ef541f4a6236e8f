"""What the linear system of one face says about a point: its distance, and what rounding leaves open."""

import functools
from typing import Any

import numpy as np

from ..._numerics import host_matrices as matrices
from ..._numerics.arrays import EPS
from ..._numerics.budget import Budget
from ..._numerics.factors import Breakdown, IterativePseudoinverse, Pseudoinverse, fills_in
from .inequality import Inequality

# A sum is zero if it is below this many roundings of its own terms.
ROUNDINGS = 100.0
# The same for a rounding error that has been carried through the system, and is known from a few samples.
_SAMPLED_ROUNDINGS = 30.0
_SAMPLES = 4
# Samples of rounding still serve while each sum of terms stays within this share.
_SAME_TERMS = 0.1
# A balanced random vector keeps more than this in any null space.
_NULL_SHARE = 1e-5


def _typical(samples: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(samples**2, axis=1))


class Face:
    """Newton's step on the coordinates that are `free`, and the effect of rounding every term.

    Directions in which nothing changes are left out, so `step` leads to the nearest solution.
    """

    # Whether so many entries lie at kinks that Newton's method did not settle.
    is_degenerate = False

    def __init__(
        self,
        problem: Inequality,
        z: np.ndarray,
        free: np.ndarray,
        budget: Budget,
        balancer: Any = None,
        *,
        hidden: Any = 0.0,
        tilt: float = 1.0,
        smoothing: float = 0.0,
    ) -> None:
        """`hidden` adds to the size of the terms. A `tilt` above 1 lets constraints count for more than curvature."""
        self.problem = problem
        self.z = z
        self.free = free
        self.hidden = hidden
        self._sampled_terms: Any = 0.0
        self.random = np.random.default_rng(0)
        self.force, self.slope, self.terms = problem.linearized(z, smoothing)
        self.linearized_at = z
        block = matrices.part(self.slope, free, free)
        inverse: type[Pseudoinverse]
        if fills_in(block):
            inverse = IterativePseudoinverse
            self.units = matrices.iteration_units(block)
        else:
            # Near a floor, an operator's slopes can vanish, and would then set the scales.
            firm = (
                block + matrices.diagonal(problem.barrier_curvatures[free])
                if problem.has_barrier.any()
                else block
            )
            inverse = Pseudoinverse
            balanced = (balancer or matrices.Balancer())(firm, free)
            self.units = balanced * np.where(problem.dual[free], tilt, 1 / tilt)
        self.inverse = inverse(matrices.scaled(block, self.units, self.units), budget)
        self._correct()

    def _correct(self) -> None:
        self.terms = self.terms + self.hidden
        self.step = self.solve(-self.force)
        self.step += self.solve(-self.force - self.slope @ self.step)
        # The force after the step. On the free coordinates, no step can remove it.
        self.left = self.force + self.slope @ self.step
        if not np.isfinite(self.step).all():
            raise Breakdown
        if not (np.abs(self.terms - self._sampled_terms) <= _SAME_TERMS * self.terms).all():
            vars(self).pop("_noise", None)
        for name in ("noise", "slack", "allowed"):
            vars(self).pop(name, None)

    def move_to(self, z: np.ndarray) -> None:
        """The same face at a point so near that the factors still serve."""
        self.z, self.force = z, self.problem.force(z)
        self.terms = self.terms - self.hidden if self.problem.pieces else self.problem.linearized(z)[2]
        self._correct()

    def solve(self, right: np.ndarray) -> np.ndarray:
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
        return self._noise[0]

    @functools.cached_property
    def noise(self) -> np.ndarray:
        """How far rounding moves each coordinate, with what these solves themselves spread around."""
        noise = _typical(self.samples)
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
        spread = np.zeros(len(self.z))
        spread[self.free] = self.units * ((np.abs(self.step) + self.noise)[self.free] / self.units).max(
            initial=0.0
        )
        own = (
            self.terms
            + (matrices.magnitudes(self.slope) if self.problem.pieces else self.problem.sizes) @ spread
        )
        return ROUNDINGS * EPS * own + _SAMPLED_ROUNDINGS * _typical(self._noise[1])

    @property
    def balanced(self) -> bool:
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
        return self.balanced and not self.outside.any() and not self.pulled.any()

    @functools.cached_property
    def _null_parts(self) -> np.ndarray:
        return self.inverse.null_part(self.random.normal(size=(len(self.units), 2)))

    def null_directions(self, cleaned: bool = True) -> np.ndarray:
        """Random moves that change no equation of the face. Entries that are only rounding are `cleaned` to zero."""
        found = self._null_parts
        directions = np.zeros((len(self.z), 2))
        directions[self.free] = (
            np.where(np.abs(found) > _NULL_SHARE * cleaned, found, 0.0) * self.units[:, None]
        )
        return directions
