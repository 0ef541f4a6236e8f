"""Sets with a projection in closed form. See Beck, "First-Order Methods in Optimization", chapter 6."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.arguments import as_array, as_count, as_positive, common_dim, length_of, refused_if
from .._base.arrays import Array, ArrayLike, Scalar, divide, namespace, norm
from .._jax.callables import POINT, UserFunction
from .._linalg.linear import Dense, SegmentSums
from .._operators import separable
from .._operators.constraints import Constraints, Rows
from .._operators.traits import Wall
from ._base import ConvexSet, infinite_unless

# A multiple of the normal misses its line by less than this share, through rounding.
_PARALLEL = 1e-12
# None means no bound, as it does in SciPy.
Bounds: TypeAlias = ArrayLike | Sequence[float | None] | None


class Sized(ConvexSet):
    """A set that is given its dimension."""

    size: int | None = eqx.field(static=True)

    @property
    def dim(self) -> int | None:
        return self.size


class Reals(Sized):
    """The whole space.

    Parameters
    ----------
    dim : int, optional
        By default the other data decide it.
    """

    _whole_space = True
    _bounds = -np.inf, np.inf

    def __init__(self, dim: int | None = None) -> None:
        self.size = None if dim is None else as_count(dim, "dim")

    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        return x

    def _support(self, p: Array) -> Scalar:
        return infinite_unless(jnp.all(p == 0), 0.0)

    def _constraints(self, n: int) -> Constraints:
        return Constraints()


def _open_ended(bound: Any, infinity: float) -> Any:
    if isinstance(bound, list | tuple) or getattr(bound, "dtype", None) == np.dtype(object):
        return [_open_ended(entry, infinity) for entry in bound]
    return infinity if bound is None else bound


class Box(ConvexSet):
    """lower ≤ x ≤ upper. A bound may be infinite.

    Parameters
    ----------
    lower, upper : array_like
        A number bounds every coordinate. None, as a whole or as an entry, means no bound.

    Raises
    ------
    ValueError
        If the box is empty.
    """

    lower: Array
    upper: Array

    def __init__(self, lower: Bounds = -np.inf, upper: Bounds = np.inf) -> None:
        self.lower = as_array(_open_ended(lower, -np.inf), "lower", infinite=True)
        self.upper = as_array(_open_ended(upper, np.inf), "upper", infinite=True)
        common_dim(lower=length_of(self.lower), upper=length_of(self.upper))
        empty = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        self.lower, self.upper = refused_if(
            empty,
            (self.lower, self.upper),
            "The domain is empty: no number lies between `lower` and `upper`",
            lambda: f" at index {np.argmax(empty)}" * empty.ndim + ". Swap or widen the bounds",
        )

    @property
    def dim(self) -> int | None:
        return length_of(self.lower) or length_of(self.upper)

    @property
    def _bounds(self) -> tuple[Scalar, Scalar]:
        return self.lower, self.upper

    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        return separable.clip(x, self.lower, self.upper, mu)

    def _support(self, p: Array) -> Scalar:
        return jnp.sum(p * jnp.where(p > 0, self.upper, jnp.where(p < 0, self.lower, 0.0)))

    def _constraints(self, n: int) -> Constraints:
        return Constraints(self.lower, self.upper)


class Ball(ConvexSet):
    """‖x − center‖ ≤ radius.

    Parameters
    ----------
    center : array_like
    radius : float
        Zero or positive.
    """

    center: Array
    radius: Array

    def __init__(self, center: ArrayLike = 0.0, radius: ArrayLike = 1.0) -> None:
        self.center = as_array(center, "center")
        self.radius = as_positive(radius, "radius", or_zero=True)

    @property
    def dim(self) -> int | None:
        return length_of(self.center)

    @property
    def _ball(self) -> tuple[Array, Array]:
        return self.center, self.radius

    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        offset = x - self.center
        clipped = offset * separable.kept_share(norm(offset), self.radius, mu)
        if mu is not None:
            return self.center + clipped
        return jnp.where(norm(offset) <= self.radius, x, self.center + clipped)

    def _wall(self, x: Array) -> Wall:
        distance = norm(x - self.center)
        is_inside = distance <= self.radius
        share = jnp.where(is_inside, 1.0, divide(self.radius, distance))
        return Wall(normal=divide(x - self.center, distance), share=share, is_inside=is_inside)

    def _support(self, p: Array) -> Scalar:
        return jnp.sum(p * self.center) + self.radius * norm(p)


class _OneRow(ConvexSet):
    normal: Array
    offset: Array

    def __init__(self, normal: ArrayLike, offset: ArrayLike = 0.0) -> None:
        normal = as_array(normal, "normal")
        remedy = ", so it fixes no direction. Give it a nonzero entry"
        self.normal = refused_if(
            namespace(normal).all(normal == 0), normal, "`normal` is zero", lambda: remedy
        )
        self.offset = as_array(offset, "offset", (0,))

    @property
    def dim(self) -> int | None:
        return length_of(self.normal)

    def _excess(self, x: Array) -> Array:
        """How many normals `x` lies beyond the boundary."""
        normal = jnp.broadcast_to(self.normal, x.shape)
        return divide(normal @ x - self.offset, normal @ normal)

    def _wall(self, x: Array) -> Wall:
        normal = jnp.broadcast_to(self.normal, x.shape)
        is_inside = (self._excess(x) <= 0) & isinstance(self, Halfspace)
        return Wall(normal=normal / norm(normal), share=1.0, is_inside=is_inside)

    def _along_normal(self, p: Array) -> tuple[Array, Array]:
        """The multiple of the normal nearest `p`, and whether it is `p`."""
        normal = jnp.broadcast_to(self.normal, p.shape)
        multiple = (normal @ p) / (normal @ normal)
        return multiple, norm(p - multiple * normal) <= _PARALLEL * norm(p)

    def _constraints(self, n: int) -> Constraints:
        row = Dense((self.normal * np.ones(n))[None])
        return Constraints(rows=(Rows(row, self.offset, equality=isinstance(self, Hyperplane)),))


class Halfspace(_OneRow):
    """⟨normal, x⟩ ≤ offset.

    Parameters
    ----------
    normal : array_like
        Not zero.
    offset : float
    """

    def __init__(self, normal: ArrayLike, offset: ArrayLike = 0.0) -> None:
        super().__init__(normal, offset)

    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        return x - separable.clip(self._excess(x), 0.0, np.inf) * self.normal

    def _support(self, p: Array) -> Scalar:
        multiple, parallel = self._along_normal(p)
        return infinite_unless(parallel & (multiple >= 0), multiple * self.offset)


class Hyperplane(_OneRow):
    """⟨normal, x⟩ = offset.

    Parameters
    ----------
    normal : array_like
        Not zero.
    offset : float
    """

    def __init__(self, normal: ArrayLike, offset: ArrayLike = 0.0) -> None:
        super().__init__(normal, offset)

    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        return x - self._excess(x) * self.normal

    def _support(self, p: Array) -> Scalar:
        multiple, parallel = self._along_normal(p)
        return infinite_unless(parallel, multiple * self.offset)


class Simplex(Sized):
    """x ≥ 0 and Σx = total.

    Parameters
    ----------
    dim : int
    total : float
        Zero or positive.
    """

    total: Array

    def __init__(self, dim: int, total: ArrayLike = 1.0) -> None:
        self.size = as_count(dim, "dim")
        self.total = as_positive(total, "total", or_zero=True)

    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        return separable.onto_simplex(x, self.total)

    def _across(self, x: Array) -> Array:
        is_free = self._project(x) > 0
        return divide(is_free, jnp.sqrt(is_free.sum()))

    def _support(self, p: Array) -> Scalar:
        return self.total * jnp.max(p)

    def _constraints(self, n: int) -> Constraints:
        return Constraints(lower=0.0, rows=(Rows(Dense(np.ones((1, n))), self.total, equality=True),))


class Simplices(ConvexSet):
    """A product of simplices, which projects as one vectorised operation."""

    sums: SegmentSums
    totals: Array
    are_equally_long: bool = eqx.field(static=True)

    @property
    def dim(self) -> int:
        return self.sums.shape[1]

    def _maxima(self, x: Array) -> Array:
        return jax.ops.segment_max(x, self.sums.segment, self.sums.count, indices_are_sorted=True)

    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        if self.are_equally_long:  # as the rows of a table, they need no scattered sums
            table = jnp.reshape(x, (self.sums.count, -1))
            add_up, highest = (functools.partial(each, axis=1, keepdims=True) for each in (jnp.sum, jnp.max))
            return separable.onto_simplices(table, self.totals[:, None], add_up, highest).ravel()
        everywhere = self.sums.rmv
        return separable.onto_simplices(
            x,
            everywhere(self.totals),
            lambda v: everywhere(self.sums.mv(v)),
            lambda v: everywhere(self._maxima(v)),
        )

    def _support(self, p: Array) -> Scalar:
        return self.totals @ self._maxima(p)

    def _constraints(self, n: int) -> Constraints:
        return Constraints(lower=0.0, rows=(Rows(self.sums, self.totals, equality=True),))


class Projected(Sized):
    """The set on which the function `project` projects.

    Parameters
    ----------
    project : callable
        Takes x to the nearest point of the set.
    dim : int, optional
    """

    function: UserFunction

    def __init__(self, project: Callable[[Array], Array], dim: int | None = None) -> None:
        self.size = None if dim is None else as_count(dim, "dim")
        self.function = UserFunction(project, "project", (POINT,), POINT, self.size)

    def _arguments(self) -> dict[str, object]:
        return {"project": self.function}

    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        return self.function(x)
