"""What the solvers know of a set, of a function with a proximal map, and of a level.

The members begin with an underscore because the subclasses are public and these members are not. Any solver may use
them. Those that are not abstract are optional traits, which open a fast path.

`mu` is a smoothing parameter. With None a map is exact. Otherwise it may smooth its kinks over about that radius, as
`separable.py` does.
"""

import abc
from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, Flag, Scalar, divide, largest
from .._linalg.linear import LinearMap
from .calls import Written
from .conic_forms import ConicForm, ball

if TYPE_CHECKING:  # the normal forms hold sets and functions in their turn
    from .constraints import Constraints
    from .parts import Parts

# A prox that moves a point by this share of its size shows a subgradient to about as many digits as are left.
_PROBING_MOVE = 1e-8


class Wall(NamedTuple):
    """A set's one smooth side, at a point. The projection's derivative there is share·(I − normal·normalᵀ).

    If the point is inside, it is the identity.
    """

    # Of length 1, or 0 where there is none.
    normal: Array
    share: Scalar
    is_inside: Flag


class Domain(Written):
    """A nonempty closed convex set."""

    @abc.abstractmethod
    def project(self, x: Array) -> Array:
        """The point of the set nearest x, by the best solver for plain numbers. It raises if that fails."""

    @abc.abstractmethod
    def _constraints(self, n: int) -> "Constraints":
        """The set in n dimensions, in normal form."""

    @abc.abstractmethod
    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        """The projection for compiled code, smoothed by `mu` where the set knows how. A failure is NaN."""

    @property
    def _direct(self) -> bool:
        """Whether `_project` needs no inner solver."""
        return True

    @property
    def _whole_space(self) -> bool:
        """Whether there is no constraint at all."""
        return False

    @property
    def _bounds(self) -> tuple[Scalar, Scalar] | None:
        """The lower and upper bounds, if the set is a box."""
        return None

    @property
    def _ball(self) -> tuple[Array, Array] | None:
        """The centre and the radius, if the set is a ball."""
        return None

    @property
    def _l1_ball(self) -> tuple[Array, Array] | None:
        """The centre and the radius, if the set is a ball of the 1-norm."""
        return None

    def _wall(self, x: Array) -> Wall | None:
        """Its side as seen from x, if it has just one."""
        return None

    def _across(self, x: Array) -> Array | None:
        """A vector of length 1 or 0, if the projection's derivative at x is diagonal but for a term along it."""
        return None if (wall := self._wall(x)) is None else wall.normal

    @property
    def _is_nearly_separable(self) -> bool:
        """Whether it is a box, or has such a vector."""
        own = type(self)
        return self._bounds is not None or (own._wall, own._across) != (Domain._wall, Domain._across)

    def _conic_form(self, n: int) -> ConicForm | None:
        """A curved set in the form in which Clarabel can propose a solution."""
        return None if self._ball is None else ball(n, *self._ball)

    def _price_order(self, n: int) -> np.ndarray:
        """For each row in the order in which the user gave them, its place among the rows of `_constraints`."""
        return np.arange(sum(rows.matrix.shape[0] for rows in self._constraints(n).rows))


class DualForm(NamedTuple):
    """h(s) = sup of ⟨y, s − shift⟩ − ½·curvature·‖y‖² over lower ≤ y ≤ upper, with Σy = total if one is given."""

    lower: Scalar
    upper: Scalar
    shift: Scalar = 0.0
    curvature: float = 0.0
    total: float | None = None


class Composite(Written):
    """φ(x) = h(C·x), for a closed convex h whose proximal map is known. s stands for C·x."""

    def _value(self, x: Array) -> Array:
        """φ(x)."""
        return self._outer(x if self._matrix is None else self._matrix.mv(x))

    def _rise(self, x: Array, y: Array) -> Array:
        """φ(y) − φ(x), accurate also when the two points are close."""
        return self._value(y) - self._value(x)

    @property
    def _matrix(self) -> LinearMap | None:
        """C, or None for the identity."""
        return None

    @abc.abstractmethod
    def _outer(self, s: Array) -> Array:
        """h(s)."""

    @abc.abstractmethod
    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        """The prox of weight·h at v."""

    def _outer_gradient(self, s: Array) -> Array:
        """A subgradient of h. By default the gradient of a Moreau envelope, which tends to one as its step shrinks."""
        length = jnp.where(largest(s) > 0, largest(s), 1.0)
        # A long step first shows how large the subgradients are.
        trial_step = 1e-3 * length
        rough = largest(s - self._outer_prox(s, trial_step, None)) / trial_step
        step = _PROBING_MOVE * divide(length, rough, length)
        return (s - self._outer_prox(s, step, None)) / step

    @property
    def _separable(self) -> bool:
        """Whether h is a sum over the entries of s. Its prox then takes a weight for each."""
        return False

    @property
    def _direct(self) -> bool:
        """Whether the prox needs no inner solver."""
        return True

    @property
    def _slope(self) -> Scalar | None:
        """The Lipschitz constant of ∇h, or None if h is not smooth."""
        return None

    @property
    def _jump(self) -> Scalar | None:
        """The size of a nonsmooth h's subgradients, or None to have it sampled."""
        return None

    @property
    def _floor(self) -> float | None:
        """The bound below which a separable h is infinite, and near which its slope is too."""
        return None

    @property
    def _strictly_convex(self) -> bool:
        """Whether h is strictly convex, however flat it may be in floating point."""
        return False

    @property
    def _dual(self) -> DualForm | None:
        """A piecewise linear or quadratic h in the form that `solve` treats exactly."""
        return None

    def _groups(self, count: int) -> np.ndarray | None:
        """A label for each of the `count` entries of s, if the prox acts on each group of equal labels alone."""
        return None

    def _conic_form(self, count: int) -> ConicForm | None:
        """h on `count` entries, in the form in which Clarabel can propose a solution."""
        return None

    def _plus(self, weight: Scalar, other: object, other_weight: Scalar) -> "tuple[Scalar, Composite] | None":
        """The weighted sum with `other` as a weight and one function, if there is one."""
        return None


class HasParts(Protocol):
    """A function or a bifunction."""

    def _parts(self) -> "Parts":
        """Its operator, in normal form."""
