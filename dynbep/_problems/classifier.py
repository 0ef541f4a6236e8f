"""What a level's matrix or Jacobian shows it to be: monotone, strongly so, a potential, or cocoercive.

Runs and checks differ only in how many Jacobians they bring. Each is judged in the units that balance it, so no
answer depends on the user's own.
"""

import functools

import jax
import numpy as np

from .._base.arrays import EPS, ROUNDING, TINY, Array
from .._jax.tiers import Tiered
from .._linalg import host_matrices, spectra
from .._linalg.host_matrices import HostMap, to_dense
from .._linalg.spectra import SEMIDEFINITE_SLACK
from .._operators.parts import Parts
from ..bifunctions._base import Bifunction
from ..bifunctions._kinds import Potential
from ..sets._base import ConvexSet

# Up to this size a look at a nonlinear level is whole Jacobians.
JACOBIANS_UP_TO = 300
# In balanced units, a slope or a skew part above this is no error of differentiation.
CLEAR = 1e-6
# A row whose entries are all below this share of the matrix's largest is what rounding left of a zero row.
_DUST = 4 * EPS
# A singular value below this share of the largest is rounding. Cutting the rank there turns the singular vectors by
# far less than `CLEAR`.
_RANK = 1e-9
# Lanczos steps overestimate the least slope, so one below this share of the norm proves nothing.
_TRUSTED_ESTIMATE = 0.05


@Tiered
def jacobians(bifunction: Bifunction, points: Array, domain: ConvexSet | None = None) -> Array:
    """Of the operator at the points, or at their projections on a `domain` that has a direct one."""

    def at(x: Array) -> Array:
        return jax.jacfwd(bifunction._parts())(domain._project(x) if domain and domain._direct else x)

    return jax.lax.map(at, points)


def is_potential_by_its_data(bifunction: Bifunction) -> bool:
    return all(isinstance(term, Potential) for _, term in bifunction._terms())


class Classifier:
    """One matrix. For a Jacobian, `usual` has the sizes of its entries near the start."""

    def __init__(self, matrix: HostMap, usual: np.ndarray | float = 0.0, is_diagonal: bool = False) -> None:
        self.is_small = spectra.is_small(matrix)
        # Otherwise the answers come from products alone.
        self.is_exact = self.is_small or is_diagonal
        self.n = matrix.shape[0]
        self.matrix = matrix
        self._usual = usual
        self._is_diagonal = is_diagonal

    @classmethod
    def of(cls, parts: Parts, n: int) -> "Classifier":
        """The affine part."""
        return cls(parts.host_matrix(n), is_diagonal=not parts.linear)

    @functools.cached_property
    def _dense(self) -> np.ndarray:
        return to_dense(self.matrix)

    @functools.cached_property
    def _balanced(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix in its units, and those."""
        entries = np.maximum(np.abs(self._dense), self._usual)
        sizes = entries + entries.T
        dust = (sizes.max(axis=1) <= _DUST * sizes.max()) & (np.diag(sizes) < 0.99 * sizes.sum(axis=1))
        units = host_matrices.balance(entries * ~dust * ~dust[:, None]) * ~dust
        return host_matrices.scaled(self._dense, units, units), units

    @functools.cached_property
    def least(self) -> tuple[float, np.ndarray]:
        """The least ⟨Md, d⟩ in balanced units, and that d with length 1 in the user's."""
        if self._is_diagonal:
            diagonal = self.matrix.diagonal()
            return float(np.sign(diagonal.min())), np.eye(1, self.n, diagonal.argmin())[0]
        if not self.is_small:
            least, direction = spectra.least_eigenpair(self.matrix)
            return least / (spectra.two_norm(self.matrix) or 1.0), direction
        balanced, units = self._balanced
        least, vector = spectra.least_eigenpair(balanced)
        direction = units * vector if (units * vector).any() else vector
        return least, direction / np.linalg.norm(direction)

    @property
    def is_monotone(self) -> bool:
        return self.least[0] > -SEMIDEFINITE_SLACK

    @property
    def is_definite(self) -> bool:
        """Whether the least slope is above rounding."""
        return bool(self.least[0] > ROUNDING * np.sqrt(self.n))

    @property
    def is_strongly_monotone(self) -> bool:
        """Whether that can be relied on."""
        return self.is_definite and (self.is_exact or self.least[0] > _TRUSTED_ESTIMATE)

    @functools.cached_property
    def modulus(self) -> float:
        """The least slope in the user's units, which is 0 within rounding and negative unless `is_monotone`."""
        if self.is_monotone and not self.is_definite:
            return 0.0
        if not self.is_monotone or self._is_diagonal or not self.is_small:
            return float(self.least[1] @ (self.matrix @ self.least[1]))
        # It is read off the inverse, which keeps its digits.
        root = np.sqrt(np.maximum(np.diag(self._dense), TINY))
        symmetric = (self._dense + self._dense.T) / 2
        return 1 / spectra.two_norm(np.linalg.inv(symmetric / root / root[:, None]) / root / root[:, None])

    @functools.cached_property
    def is_symmetric(self) -> bool:
        """As a gradient's Jacobian is."""
        if self._is_diagonal:
            return True
        if not self.is_small:
            probe = np.random.default_rng(0).normal(size=self.n)
            image = self.matrix @ probe
            return bool(np.linalg.norm(image - self.matrix.T @ probe) <= _RANK * np.linalg.norm(image))
        if np.allclose(self._dense, self._dense.T, CLEAR, 0.0):  # in any units
            return True
        balanced, _ = self._balanced
        return bool(np.abs(balanced - balanced.T).max() <= CLEAR)

    @functools.cached_property
    def cocoercivity(self) -> float | None:
        """The least ⟨Md, d⟩/‖Md‖². Of a large matrix it is known only if a random d shows it to be 0."""
        if self.is_small:
            return _cocoercivity(self._dense)[0]
        probe = np.random.default_rng(0).normal(size=self.n)
        image = self.matrix @ probe
        return 0.0 if image @ probe <= _RANK * np.linalg.norm(image) * np.linalg.norm(probe) else None

    def against_cocoercivity(self) -> np.ndarray | None:
        """A direction that shows a small matrix not to be cocoercive in any units."""
        balanced, units = self._balanced
        least, direction = _cocoercivity(balanced)
        return units * direction if least <= 0 else None


def least_cocoercivity(classifiers: list[Classifier]) -> float | None:
    return min((each.cocoercivity for each in classifiers if each.cocoercivity is not None), default=None)


def _cocoercivity(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """The least ⟨Md, d⟩/‖Md‖², and a direction d that shows it."""
    left, values, right = np.linalg.svd(matrix)
    rank = int((values > _RANK * values[0]).sum())
    if rank == 0:
        return np.inf, right[0]
    # If the range is not orthogonal to the null space, a move in the null space changes ⟨Md, d⟩ but not Md.
    overlap = right[rank:] @ left[:, :rank]
    if np.abs(overlap).max(initial=0.0) > CLEAR:
        null, column = np.unravel_index(np.abs(overlap).argmax(), overlap.shape)
        cancelling = right[rank + null] * (right[column] @ left[:, column]) / overlap[null, column]
        return 0.0, right[column] - cancelling
    # Otherwise it is the modulus of strong monotonicity of the inverse, on the range.
    inverse = left[:, :rank].T @ right[:rank].T / values[:rank]
    least, vectors = np.linalg.eigh((inverse + inverse.T) / 2)
    is_zero = least[0] <= ROUNDING * np.abs(inverse).max() * rank
    direction = right[:rank].T @ (vectors[:, 0] / values[:rank])
    return (0.0 if is_zero else float(least[0])), direction
