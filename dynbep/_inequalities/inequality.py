"""The one form that host solvers know: a monotone operator on a box.

Rows of a polyhedron and nonsmooth terms become further unknowns, their multipliers, which have bounds of their own.
This is the mixed complementarity problem of Facchinei and Pang, "Finite-Dimensional Variational Inequalities and
Complementarity Problems", chapter 1.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import EPS
from .._linalg import host_matrices as matrices
from .._linalg.factors import Breakdown
from .._linalg.host_matrices import Matrix
from .pieces import Piece, ProximalPiece

# Over steps of this share of a length, a third difference shows rounding and nothing of a smooth function.
_ROUNDING_PROBE = 1e-9


class Linearization(NamedTuple):
    force: np.ndarray
    slope: Matrix
    # The size of the terms that make up each entry of the force.
    terms: np.ndarray


class Guess(NamedTuple):
    """A point, and the coordinates that seem to be off their bounds."""

    z: np.ndarray
    free: np.ndarray


@dataclass(frozen=True, eq=False)
class Inequality:
    """Find z in the box at which the force is ≥ 0 on lower bounds, ≤ 0 on upper ones, and zero in between.

    The force is matrix·z + offset + Σ weight·piece(z).
    """

    matrix: Matrix
    offset: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    # The multipliers: changing the sign of their equations makes the matrix of a minimisation symmetric.
    dual: np.ndarray
    pieces: tuple[tuple[float, Piece], ...] = ()
    # Where the data were formed with cancellation, the size of what went into them.
    matrix_sizes: Matrix | None = None
    offset_sizes: np.ndarray | float = 0.0

    @property
    def size(self) -> int:
        return len(self.offset)

    @functools.cached_property
    def movable(self) -> np.ndarray:
        return self.lower < self.upper

    @property
    def is_bounded(self) -> np.ndarray:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def on_all(self, values: np.ndarray, others: float = 0.0) -> np.ndarray:
        """From a value for each movable coordinate, a vector with one for the `others` too."""
        full = np.full(self.size, others)
        full[self.movable] = values
        return full

    @property
    def proximal_pieces(self) -> list[ProximalPiece]:
        return [piece for _, piece in self.pieces if isinstance(piece, ProximalPiece)]

    @functools.cached_property
    def barrier_curvatures(self) -> np.ndarray:
        """The usual curvature of a term that, like the entropy, is a barrier at the lower bound. Elsewhere it is 0."""
        found = np.zeros(self.size)
        for weight, piece in self.pieces:
            if isinstance(piece, ProximalPiece) and piece.floor is not None:
                found[piece.columns] += weight / piece.step * (self.lower[piece.columns] == piece.floor)
        return found

    @functools.cached_property
    def has_barrier(self) -> np.ndarray:
        """These are never held on their lower bound, where the term's slope would have no solution."""
        return (self.barrier_curvatures > 0) & self.movable

    @functools.cached_property
    def sizes(self) -> Matrix:
        """The size of each entry of the matrix, as far as rounding is concerned."""
        return matrices.magnitudes(self.matrix) if self.matrix_sizes is None else self.matrix_sizes

    def replace(self, **changes: Any) -> "Inequality":
        return dataclasses.replace(self, **changes)

    def plus(self, other: "Inequality", weight: float = 1.0) -> "Inequality":
        """This operator plus `weight` times the other's, on this box."""
        return Inequality(
            matrix=self.matrix + weight * other.matrix,
            offset=self.offset + weight * other.offset,
            lower=self.lower,
            upper=self.upper,
            dual=self.dual,
            pieces=self.pieces + tuple((weight * own, piece) for own, piece in other.pieces),
            offset_sizes=np.abs(self.offset) + weight * np.abs(other.offset),
        )

    def with_proximal(self, change: Callable[[float, ProximalPiece], ProximalPiece]) -> "Inequality":
        """With each proximal piece changed, given its weight."""
        pieces = tuple(
            (weight, change(weight, piece) if isinstance(piece, ProximalPiece) else piece)
            for weight, piece in self.pieces
        )
        return self if pieces == self.pieces else self.replace(pieces=pieces)

    def tuned(self, z: np.ndarray, most: float = np.inf) -> "Inequality":
        """The same solutions, with equations that suit the size of z and of the forces there.

        No piece's scale changes by more than the factor `most`.
        """
        if most == np.inf and any(piece.is_set for piece in self.proximal_pieces):
            forces = self.data_terms(z)
            return self.with_proximal(lambda weight, piece: piece.scaled_to_forces(forces / weight).tuned(z))
        return self.with_proximal(lambda _, piece: piece.tuned(z, most))

    def clip(self, z: np.ndarray) -> np.ndarray:
        return np.clip(z, self.lower, self.upper)

    def force(self, z: np.ndarray, smoothing: float = 0.0) -> np.ndarray:
        total = self.matrix @ z + self.offset
        for weight, piece in self.pieces:
            value = piece.value(z, smoothing)
            total[piece.first_row : piece.first_row + len(value)] += weight * value
        return total

    def linearized(self, z: np.ndarray, smoothing: float = 0.0) -> Linearization:
        """It raises `Breakdown` where the operator is not finite."""
        force = self.force(z, smoothing)
        terms = self.sizes @ np.abs(z) + np.maximum(np.abs(self.offset), self.offset_sizes)
        blocks = [(0, 0, self.matrix)]
        for weight, piece in self.pieces:
            slopes, own = piece.slope(z, smoothing)
            blocks += [(piece.first_row, column, matrices.times(weight, slope)) for column, slope in slopes]
            terms[piece.first_row : piece.first_row + len(own)] += weight * own
        if not np.isfinite(terms[self.movable]).all() or not np.isfinite(force[self.movable]).all():
            raise Breakdown
        jacobian = matrices.assemble(self.size, blocks) if self.pieces else self.matrix
        return Linearization(force=force, slope=jacobian, terms=terms)

    def roughness(self, z: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The size of terms that cancel unseen inside the pieces, measured from their rounding errors.

        They show in a table of differences, as in Moré and Wild, "Estimating computational noise".
        """
        if not self.pieces:
            return np.zeros(self.size)
        shares = np.random.default_rng(0).uniform(0.5, 1, self.size)
        signs = np.sign(np.sin(np.arange(self.size) ** 2 + 1))
        step = _ROUNDING_PROBE * lengths * shares * signs
        reach = 4 * np.abs(step)
        step[(z - reach < self.lower) | (z + reach > self.upper)] = 0.0
        values = np.array([self.force(z + k * step) for k in range(-4, 5)])
        third_differences = np.abs(np.diff(values, 3, axis=0))
        before = third_differences[:2].max(axis=0)
        after = third_differences[-2:].max(axis=0)
        # A kink on one side is no rounding error.
        return np.nan_to_num(np.minimum(before, after)) / (2 * EPS)

    def data_terms(self, z: np.ndarray) -> np.ndarray:
        """The size of the terms in each equation, without those of the multipliers."""
        terms = self.sizes @ np.where(self.dual, 0.0, np.abs(z)) + np.abs(self.offset)
        for weight, piece in self.pieces:
            own = piece.terms(z)
            terms[piece.first_row : piece.first_row + len(own)] += weight * own
        return terms

    def unbalanced(self, z: np.ndarray, force: np.ndarray) -> np.ndarray:
        """What the bounds do not take up of a force."""
        is_held = ((z <= self.lower) & (force > 0)) | ((z >= self.upper) & (force < 0))
        return np.where(is_held, 0.0, force)
