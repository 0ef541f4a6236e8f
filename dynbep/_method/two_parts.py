"""A lower level B + ∂h of two parts: an explicit method steps forward on B, and h joins its backward step.

This is the splitting of Lions and Mercier, "Splitting algorithms for the sum of two nonlinear operators".
"""

from .._base.arrays import Array
from .._operators.parts import Parts
from .._problems.scales import parts_of
from .._problems.structure import has_two_parts
from ..bifunctions._base import Bifunction
from ..bifunctions._kinds import LinearInY


def without_kinks(parts: Parts) -> Parts:
    return parts.replace(terms=tuple(pair for pair in parts.terms if pair[1].smooth))


def takes_apart(method: object, lower: Bifunction) -> bool:
    """Whether this method takes the two parts of this level apart."""
    return "smooth" in getattr(method, "requires", ()) and has_two_parts(parts_of(lower))


class SmoothPart(LinearInY):
    """⟨Bx, y − x⟩, on which the checks judge what the forward step needs."""

    whole: Bifunction

    @property
    def dim(self) -> int | None:
        return self.whole.dim

    def _parts(self) -> Parts:
        return without_kinks(self.whole._parts())

    def _value(self, x: Array, y: Array) -> Array:
        return self._parts()(x) @ (y - x)

    def _reversed(self, u: Array) -> Parts:
        raise TypeError("The gap belongs to the whole lower level, and not to its smooth part.")
