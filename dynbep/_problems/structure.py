"""What can be told of a problem in a moment, for a method to say whether it suits it."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from .._base.arrays import EPS, Array, remember
from .._jax.tracing import is_traced, outside_transform, under_transform
from .._linalg import spectra
from .._linalg.host_matrices import Matrix
from .._operators.parts import Parts
from ..bifunctions._base import Bifunction
from ..bifunctions._kinds import Potential
from ..sets._base import ConvexSet
from . import scales
from .posed import Posed

T = TypeVar("T")

# Up to this size a look at a nonlinear level is a few whole Jacobians.
_JACOBIANS_UP_TO = 300
_SAMPLES = 8
# A skew part or a negative slope below this share of the matrix is rounding.
_SLACK = 1e-9
# Cutting the rank at that share turns the singular vectors by far less than this.
_CLEAR_OVERLAP = 1e3 * _SLACK


@functools.partial(jax.jit, static_argnames="inside")
def jacobians(bifunction: Bifunction, domain: ConvexSet, points: Array, inside: bool = False) -> Array:
    """Of the operator at the points, or with `inside` at their projections."""

    def at(x: Array) -> Array:
        return jax.jacfwd(bifunction._parts())(domain._project(x) if inside and domain._direct else x)

    return jax.lax.map(at, points)


def cocoercivity(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """The least ⟨Md, d⟩/‖Md‖², and a direction d that shows it."""
    left, values, right = np.linalg.svd(matrix)
    rank = int((values > _SLACK * values[0]).sum())
    if rank == 0:
        return np.inf, right[0]
    # If the range is not orthogonal to the null space, a move in the null space changes ⟨Md, d⟩ but not Md.
    overlap = right[rank:] @ left[:, :rank]
    if np.abs(overlap).max(initial=0.0) > _CLEAR_OVERLAP:
        null, column = np.unravel_index(np.abs(overlap).argmax(), overlap.shape)
        cancelling = right[rank + null] * (right[column] @ left[:, column]) / overlap[null, column]
        return 0.0, right[column] - cancelling
    # Otherwise it is the modulus of strong monotonicity of the inverse, on the range.
    inverse = left[:, :rank].T @ right[:rank].T / values[:rank]
    least, vectors = np.linalg.eigh((inverse + inverse.T) / 2)
    is_zero = least[0] <= 100 * EPS * np.abs(inverse).max() * rank
    direction = right[:rank].T @ (vectors[:, 0] / values[:rank])
    return (0.0 if is_zero else float(least[0])), direction


def has_two_parts(parts: Parts) -> bool:
    """Whether there is a nonsmooth term, and beside it something to step forward on."""
    if parts.smooth:
        return False
    has_matrix = bool(parts.linear) or parts.diagonal is not None
    has_smooth_term = bool(parts.nonlinear) or len(parts.kinks) < len(parts.terms)
    return has_matrix or has_smooth_term or parts.offset is not None


class LevelStructure:
    """One level. Each property is True, False, or None where a quick look cannot tell."""

    def __init__(self, bifunction: Bifunction, posed: Posed) -> None:
        self._bifunction = bifunction
        self._posed = posed
        self._parts = scales.parts_of(bifunction)
        # Whether a property was asked for that cannot be told under a JAX transformation.
        self._left_open = False

    @property
    def smooth(self) -> bool:
        """Whether the operator is single-valued."""
        return self._parts.smooth

    @property
    def two_parts(self) -> bool:
        """Whether it is a smooth part plus a nonsmooth term with a known prox."""
        return has_two_parts(self._parts)

    @property
    def affine(self) -> bool:
        """Whether the operator is affine."""
        return self._parts.affine

    @property
    def _is_hidden(self) -> bool:
        """Whether a JAX transformation hides the numbers from which the other properties are told."""
        if not self._parts.nonlinear:
            return is_traced(self._parts.diagonal, self._parts.linear)
        return self._posed.dim <= _JACOBIANS_UP_TO and is_traced(self._posed.statement, self._posed.start)

    @functools.cached_property
    def _matrices(self) -> list[Matrix]:
        """The affine part, or Jacobians near the start."""
        posed = self._posed
        n = self._posed.dim
        if self._is_hidden:
            return []
        if not self._parts.nonlinear:
            return [self._parts.host_matrix(n)]
        if n > _JACOBIANS_UP_TO:
            return []
        moves = np.random.default_rng(0).normal(size=(_SAMPLES, n)) * np.linspace(0, 1, _SAMPLES)[:, None]
        points = posed.start + moves * posed.length / np.sqrt(n)
        with outside_transform():
            found = np.asarray(jacobians(self._bifunction, posed.statement.domain, points, inside=True))
        return [each for each in found if np.isfinite(each).all()]

    def _kept(self, name: str, compute: Callable[[], T]) -> T:
        if under_transform() or self._parts.nonlinear:
            return compute()
        return remember(self._bifunction, (name, self._posed.dim), compute)

    @property
    def potential(self) -> bool | None:
        """Whether the operator is the subdifferential of a function."""
        if all(isinstance(term, Potential) for _, term in self._bifunction._terms()):
            return True

        self._left_open |= self._is_hidden

        def compute() -> bool | None:
            probe = np.random.default_rng(0).normal(size=self._posed.dim)
            images = [(matrix @ probe, matrix.T @ probe) for matrix in self._matrices]
            if not images:
                return None
            # A gradient's Jacobian is symmetric.
            return all(np.linalg.norm(a - b) <= _SLACK * np.linalg.norm(a) for a, b in images)

        return self._kept("potential", compute)

    @property
    def cocoercivity(self) -> float | None:
        """The κ in ⟨Ax − Ay, x − y⟩ ≥ κ‖Ax − Ay‖², where it is below the 1/L of a potential. Else None."""

        def compute() -> float | None:
            if self.potential is not False:
                return None
            if spectra.is_small(self._matrices[0]):
                return min(cocoercivity(spectra.to_dense(matrix))[0] for matrix in self._matrices)
            probe = np.random.default_rng(0).normal(size=self._posed.dim)
            image = self._matrices[0] @ probe
            return 0.0 if image @ probe <= _SLACK * np.linalg.norm(image) * np.linalg.norm(probe) else None

        return self._kept("cocoercivity", compute)

    @property
    def monotone(self) -> bool | None:
        """Whether the operator is monotone."""
        if not self._parts.nonlinear:
            return None if self._is_hidden else not self._bifunction._doubted
        return False if any(spectra.negative_eigenvalue(each) for each in self._matrices) else None

    @property
    def strongly_monotone(self) -> bool | None:
        """Whether the operator is strongly monotone."""
        if self._parts.nonlinear or self._parts.floor is not None:
            return None
        if self._is_hidden:
            self._left_open = True
            return None
        if self._kept("strong", lambda: scales.modulus(self._bifunction, self._posed.dim)) > 0:
            return True
        return False if spectra.is_small(self._matrices[0]) or not self._parts.linear else None


class Structure:
    """A quick look at a problem, which `review` gets before a run.

    Attributes
    ----------
    lower, upper
        Each has `smooth`, `two_parts`, `affine`, `potential`, `monotone`, `strongly_monotone` and
        `cocoercivity`. `upper` is None for a problem that has no upper level.
    unconstrained : bool
        Whether the domain is the whole space.
    """

    def __init__(self, posed: Posed) -> None:
        statement = posed.statement
        self.lower = LevelStructure(statement.lower, posed)
        self.upper = None if statement.upper is None else LevelStructure(statement.upper, posed)
        self.unconstrained = statement.domain._whole_space

    def __repr__(self) -> str:
        return f"<Structure lower={self.lower._bifunction!r}, unconstrained={self.unconstrained}>"

    @property
    def is_smooth(self) -> bool:
        """Whether there is no constraint and no nonsmooth term at either level."""
        return self.unconstrained and self.lower.smooth and (self.upper is None or self.upper.smooth)

    @property
    def _left_open(self) -> bool:
        return self.lower._left_open or (self.upper is not None and self.upper._left_open)
