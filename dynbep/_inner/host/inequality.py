"""The one form that host solvers know: a monotone operator on a box.

Rows of a polyhedron and nonsmooth terms become further unknowns, their multipliers, which have bounds of their own.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..._numerics import host_matrices as matrices
from ..._numerics.arrays import EPS
from ..._numerics.factors import Breakdown
from ..._numerics.host_matrices import Matrix
from .pieces import ProximalPiece

# Over steps of this share of a length, a third difference shows rounding and nothing of a smooth function.
_GRAIN = 1e-9


class Piece(Protocol):
    """A nonlinear share of some equations. `smoothing`, from 0 to 1, rounds off its kinks."""

    first_row: int

    def value(self, z: np.ndarray, smoothing: float) -> np.ndarray: ...

    def slope(self, z: np.ndarray, smoothing: float) -> tuple[list[tuple[int, Matrix]], np.ndarray]:
        """The Jacobian's blocks, each with its first column, and its `terms`."""

    def terms(self, z: np.ndarray) -> np.ndarray:
        """The size of the terms in each equation."""

    def tuned(self, z: np.ndarray, most: float = np.inf) -> "Piece":
        """The same piece, with any scale of its own fitted to z, by a factor of up to `most`."""

    def scaled_to_forces(self, forces: np.ndarray) -> "Piece":
        """The same piece, with its scale fitted to the forces on each coordinate."""


@dataclass(frozen=True, eq=False)
class Inequality:
    """Find z in the box at which f = matrix·z + offset + pieces points into the box: zero off its faces."""

    matrix: Matrix
    offset: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    # The multipliers: changing the sign of their equations makes the matrix of a minimisation symmetric.
    dual: np.ndarray
    pieces: tuple[tuple[float, Piece], ...] = ()
    # Where the data were formed with cancellation, the size of what went into them.
    matrix_sizes: Matrix = None
    offset_sizes: Any = 0.0

    @property
    def size(self) -> int:
        return len(self.offset)

    @functools.cached_property
    def movable(self) -> np.ndarray:
        return self.lower < self.upper

    @property
    def proximal_pieces(self) -> list[ProximalPiece]:
        pieces: list[object] = [piece for _, piece in self.pieces]
        return [piece for piece in pieces if isinstance(piece, ProximalPiece)]

    @functools.cached_property
    def barrier_curvatures(self) -> np.ndarray:
        """The usual curvature of each term that keeps x above its lower bound, and 0 where there is none."""
        found = np.zeros(self.size)
        floored: list[Any] = [pair for pair in self.pieces if getattr(pair[1], "floor", None) is not None]
        for weight, piece in floored:
            covered = slice(piece.first_column, piece.first_column + piece.matrix.shape[1])
            found[covered] += weight / piece.step * (self.lower[covered] == piece.floor)
        return found

    @functools.cached_property
    def has_barrier(self) -> np.ndarray:
        """These are never held on their lower bound, where the term's slope would have no solution."""
        return (self.barrier_curvatures > 0) & self.movable

    @functools.cached_property
    def sizes(self) -> Matrix:
        return matrices.magnitudes(self.matrix) if self.matrix_sizes is None else self.matrix_sizes

    def replace(self, **changes: Any) -> "Inequality":
        return dataclasses.replace(self, **changes)

    def plus(self, other: "Inequality", weight: float = 1.0) -> "Inequality":
        return Inequality(
            self.matrix + weight * other.matrix,
            self.offset + weight * other.offset,
            self.lower,
            self.upper,
            self.dual,
            self.pieces + tuple((weight * own, piece) for own, piece in other.pieces),
            offset_sizes=np.abs(self.offset) + weight * np.abs(other.offset),
        )

    def tuned(self, z: np.ndarray, most: float = np.inf) -> "Inequality":
        """The same solutions, with equations that suit the size of z and of the forces there."""
        pieces = [piece for _, piece in self.pieces]
        if most == np.inf and any(getattr(piece, "is_set", False) for piece in pieces):
            forces = self.data_terms(z)
            pieces = [piece.scaled_to_forces(forces / weight) for weight, piece in self.pieces]
        tuned = tuple(
            (weight, piece.tuned(z, most)) for (weight, _), piece in zip(self.pieces, pieces, strict=True)
        )
        return (
            self
            if all(new[1] is old[1] for new, old in zip(tuned, self.pieces, strict=True))
            else self.replace(pieces=tuned)
        )

    def clip(self, z: np.ndarray) -> np.ndarray:
        return np.clip(z, self.lower, self.upper)

    def force(self, z: np.ndarray, smoothing: float = 0.0) -> np.ndarray:
        total = self.matrix @ z + self.offset
        for weight, piece in self.pieces:
            value = piece.value(z, smoothing)
            total[piece.first_row : piece.first_row + len(value)] += weight * value
        return total

    def linearized(self, z: np.ndarray, smoothing: float = 0.0) -> tuple[np.ndarray, Matrix, np.ndarray]:
        """The force, its Jacobian, and the size of the terms that make up each of its entries."""
        force = self.force(z, smoothing)
        terms = self.sizes @ np.abs(z) + np.maximum(np.abs(self.offset), self.offset_sizes)
        blocks = [(0, 0, self.matrix)]
        for weight, piece in self.pieces:
            slopes, own = piece.slope(z, smoothing)
            blocks += [(piece.first_row, column, matrices.times(weight, slope)) for column, slope in slopes]
            terms[piece.first_row : piece.first_row + len(own)] += weight * own
        if not np.isfinite(terms[self.movable]).all() or not np.isfinite(force[self.movable]).all():
            raise Breakdown
        return force, matrices.assemble(self.size, blocks) if self.pieces else self.matrix, terms

    def roughness(self, z: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The size of terms that cancel unseen inside the pieces, measured from their rounding errors."""
        if not self.pieces:
            return np.zeros(self.size)
        step = (
            _GRAIN
            * lengths
            * np.random.default_rng(0).uniform(0.5, 1, self.size)
            * np.sign(np.sin(np.arange(self.size) ** 2 + 1))
        )
        step[(z - 4 * np.abs(step) < self.lower) | (z + 4 * np.abs(step) > self.upper)] = 0.0
        values = np.array([self.force(z + k * step) for k in range(-4, 5)])
        third = np.abs(np.diff(values, 3, axis=0))
        # A kink on one side is no rounding error.
        return np.nan_to_num(np.minimum(third[:2].max(axis=0), third[-2:].max(axis=0))) / (2 * EPS)

    def data_terms(self, z: np.ndarray) -> np.ndarray:
        """The size of the terms in each equation, without those of the multipliers."""
        terms = self.sizes @ np.where(self.dual, 0.0, np.abs(z)) + np.abs(self.offset)
        for weight, piece in self.pieces:
            own = piece.terms(z)
            terms[piece.first_row : piece.first_row + len(own)] += weight * own
        return terms

    def unbalanced(self, z: np.ndarray, force: np.ndarray) -> np.ndarray:
        """What the bounds do not take up of a force."""
        return np.where(((z <= self.lower) & (force > 0)) | ((z >= self.upper) & (force < 0)), 0.0, force)
