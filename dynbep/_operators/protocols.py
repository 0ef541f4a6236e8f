"""What the solvers need of a set, of a function with a proximal map, and of a level.

`ConvexSet`, `Proximable` and `Combinable` meet these, and give the defaults. The members begin with an underscore
because those classes are public and these members are not. Any solver may use what is declared here.

`mu` is a smoothing parameter. With None a map is exact. Otherwise it may smooth its kinks over about that radius, as
`_numerics/separable.py` does.
"""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from .._base.arrays import Array, Scalar
from .._linalg.linear import LinearMap

if TYPE_CHECKING:  # the normal forms hold sets and functions in their turn
    from .conic_forms import ConicForm
    from .constraints import Constraints
    from .parts import Parts


class Domain(Protocol):
    """A nonempty closed convex set."""

    def project(self, x: Array) -> Array:
        """The point of the set nearest x, by the best solver for plain numbers. It raises if that fails."""

    def _constraints(self, n: int) -> "Constraints":
        """The set in n dimensions, in normal form."""

    def _project(self, x: Array) -> Array:
        """The same, for compiled code. A failure is NaN."""

    def _rounded_project(self, x: Array, mu: Scalar | None) -> Array:
        """The projection, smoothed by `mu` where the set knows how."""

    @property
    def _direct(self) -> bool:
        """Whether `_project` needs no inner solver."""

    @property
    def _whole_space(self) -> bool:
        """Whether there is no constraint at all."""

    @property
    def _bounds(self) -> tuple[Scalar, Scalar] | None:
        """The lower and upper bounds, if the set is a box."""

    @property
    def _ball(self) -> tuple[Array, Array] | None:
        """The centre and the radius, if the set is a ball."""

    @property
    def _l1_ball(self) -> tuple[Array, Array] | None:
        """The centre and the radius, if the set is a ball of the 1-norm."""

    def _conic_form(self, n: int) -> "ConicForm | None":
        """A curved set in the form in which Clarabel can propose a solution."""

    def _price_order(self, n: int) -> np.ndarray:
        """For each row in the order in which the user gave them, its place among the rows of `_constraints`."""


class DualForm(NamedTuple):
    """h(s) = sup of ⟨y, s − shift⟩ − ½·curvature·‖y‖² over lower ≤ y ≤ upper, with Σy = total if one is given."""

    lower: Scalar
    upper: Scalar
    shift: Scalar = 0.0
    curvature: float = 0.0
    total: float | None = None


class Composite(Protocol):
    """φ(x) = h(C·x), for a closed convex h whose proximal map is known. s stands for C·x."""

    def _value(self, x: Array) -> Array:
        """φ(x)."""

    def _rise(self, x: Array, y: Array) -> Array:
        """φ(y) − φ(x), accurate also when the two points are close."""

    @property
    def _matrix(self) -> LinearMap | None:
        """C, or None for the identity."""

    def _outer(self, s: Array) -> Array:
        """h(s)."""

    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        """The prox of weight·h at v."""

    def _outer_gradient(self, s: Array) -> Array:
        """A subgradient of h."""

    @property
    def _separable(self) -> bool:
        """Whether h is a sum over the entries of s. Its prox then takes a weight for each."""

    @property
    def _direct(self) -> bool:
        """Whether the prox needs no inner solver."""

    @property
    def _slope(self) -> Scalar | None:
        """The Lipschitz constant of ∇h, or None if h is not smooth."""

    @property
    def _jump(self) -> Scalar | None:
        """The size of a nonsmooth h's subgradients, or None to have it sampled."""

    @property
    def _floor(self) -> float | None:
        """The bound below which a separable h is infinite, and near which its slope is too."""

    @property
    def _strictly_convex(self) -> bool:
        """Whether h is strictly convex, however flat it may be in floating point."""

    @property
    def _dual(self) -> DualForm | None:
        """A piecewise linear or quadratic h in the form that `solve` treats exactly."""

    def _groups(self, count: int) -> np.ndarray | None:
        """A label for each of the `count` entries of s, if the prox acts on each group of equal labels alone."""

    def _conic_form(self, count: int) -> "ConicForm | None":
        """h on `count` entries, in the form in which Clarabel can propose a solution."""

    def _plus(self, weight: Scalar, other: object, other_weight: Scalar) -> "tuple[Scalar, Composite] | None":
        """The weighted sum with `other` as a weight and one function, if there is one."""


class HasParts(Protocol):
    """A function or a bifunction."""

    def _parts(self) -> "Parts":
        """Its operator, in normal form."""
