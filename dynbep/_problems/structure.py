"""What can be told of a problem in a moment, for a method to say whether it suits it."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._base.arrays import remember
from .._linalg import spectra
from .._linalg.measuring import measured
from .._operators.parts import Parts
from ..bifunctions._base import Bifunction
from . import scales
from .classifier import JACOBIANS_UP_TO, Classifier, is_potential_by_its_data, jacobians, least_cocoercivity
from .posed import Posed

T = TypeVar("T")

_SAMPLES = 8


def has_two_parts(parts: Parts) -> bool:
    """Whether there is a nonsmooth term, and beside it something to step forward on."""
    if parts.smooth:
        return False
    has_matrix = bool(parts.linear) or parts.diagonal is not None
    has_smooth_term = bool(parts.nonlinear) or len(parts.kinks) < len(parts.terms)
    return has_matrix or has_smooth_term or parts.offset is not None


class LevelStructure:
    """One level. Each property is True, False, or None where a quick look cannot tell.

    It is `smooth` if its operator is single-valued, `affine` if that is, and has `two_parts` if it is a smooth part
    plus a nonsmooth term with a known prox.
    """

    def __init__(self, bifunction: Bifunction, posed: Posed) -> None:
        self._bifunction = bifunction
        self._posed = posed
        self._parts = scales.parts_of(bifunction)
        self.smooth = self._parts.smooth
        self.two_parts = has_two_parts(self._parts)
        self.affine = self._parts.affine
        # Whether a property was asked for that cannot be told under a JAX transformation.
        self._left_open = False

    @functools.cached_property
    def _classifiers(self) -> list[Classifier]:
        """Of the affine part, or of Jacobians near the start."""
        posed = self._posed
        n = posed.dim
        if not self._parts.nonlinear:
            return [Classifier.of(self._parts, n)]
        moves = np.random.default_rng(0).normal(size=(_SAMPLES, n)) * np.linspace(0, 1, _SAMPLES)[:, None]
        points = posed.start + moves * posed.length / np.sqrt(n)
        found = np.asarray(jacobians(self._bifunction, points, posed.statement.domain))
        return [Classifier(each) for each in found if np.isfinite(each).all()]

    def _told(self, name: str, tell: Callable[[], T], *, matters: bool = True) -> T | None:
        """None where the level is too large, or a JAX transformation hides its numbers."""

        def hidden() -> None:
            self._left_open |= matters

        if not self._parts.nonlinear:
            once = functools.partial(remember, self._bifunction, (name, self._posed.dim), tell)
            return measured(self._parts.diagonal, self._parts.linear, on_host=once, traced=hidden)
        if self._posed.dim > JACOBIANS_UP_TO:
            return None
        data = self._posed.statement, self._posed.start
        return measured(data, on_host=lambda: tell() if self._classifiers else None, traced=hidden)

    @property
    def potential(self) -> bool | None:
        """Whether the operator is the subdifferential of a function."""
        if is_potential_by_its_data(self._bifunction):
            return True
        return self._told("potential", lambda: all(each.is_symmetric for each in self._classifiers))

    @property
    def cocoercivity(self) -> float | None:
        """The κ in ⟨Ax − Ay, x − y⟩ ≥ κ‖Ax − Ay‖², where it is below the 1/L of a potential. Else None."""
        if self.potential is not False:
            return None
        return self._told("cocoercivity", lambda: least_cocoercivity(self._classifiers))

    @property
    def monotone(self) -> bool | None:
        """Whether the operator is monotone."""

        def tell() -> bool | None:
            if not self._parts.nonlinear:
                return not self._bifunction._doubted
            is_refuted = any(spectra.negative_eigenvalue(each.matrix) for each in self._classifiers)
            return False if is_refuted else None

        return self._told("monotone", tell, matters=False)

    @property
    def strongly_monotone(self) -> bool | None:
        """Whether the operator is strongly monotone."""

        def tell() -> bool | None:
            (affine,) = self._classifiers
            if affine.is_exact:
                return affine.is_strongly_monotone
            return True if scales.modulus(self._bifunction, affine.n) > 0 else None

        return None if self._parts.nonlinear or self._parts.floor is not None else self._told("strong", tell)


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
