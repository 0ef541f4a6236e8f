"""The bifunctions that are given by matrices, an operator or a function."""

from collections.abc import Callable

import equinox as eqx

from .._base.arguments import as_array, as_positive, common_dim, length_of, require
from .._base.arrays import Array, ArrayLike, Scalar, namespace
from .._jax.callables import POINT, UserFunction
from .._linalg.given_matrices import MatrixLike, as_matrix, as_square
from .._linalg.linear import LinearMap, Skew, side_of, times, transposed_times
from .._operators.parts import Parts
from ..functions._base import Function
from ..functions._callables import line_integral
from ..functions._quadratic import as_monotone, negative_direction
from ._base import Bifunction

_REMEDY = "Check the signs, or pass check=False if the problem is only pseudomonotone."


class LinearInY(Bifunction):
    """⟨B(x), y − x⟩."""

    def _value(self, x: Array, y: Array) -> Array:
        return self._parts().forward(x) @ (y - x)

    def _section(self, at: Array) -> Parts:
        return Parts(offset=self._parts().forward(at))

    def _defect(self, w: Array, y: Array, z: Array) -> Scalar:
        parts = self._parts()
        change = parts.linear_part(w - y) if parts.affine else parts.forward(w) - parts.forward(y)
        return change @ (z - y)


class Affine(LinearInY):
    """⟨Mx + q, y − x⟩. A number M stands for that multiple of the identity.

    `check=False` admits a matrix that is not monotone, for methods that need only pseudomonotonicity.
    """

    M: LinearMap | Array
    q: Array
    check: bool = eqx.field(static=True)

    def __init__(self, M: MatrixLike, q: ArrayLike = 0.0, *, check: bool = True) -> None:
        fault = "The operator of `M` is not monotone: (M + Mᵀ)/2 has the eigenvalue {}."
        self.M = as_monotone(M, "M", f"{fault} {_REMEDY}") if check else as_square(M, "M")
        self.q = as_array(q, "q")
        self.check = bool(check)
        common_dim(M=side_of(self.M), q=length_of(self.q))

    @property
    def dim(self) -> int | None:
        return side_of(self.M) or length_of(self.q)

    def _parts(self) -> Parts:
        return Parts.of_matrix(self.M) + Parts(offset=self.q)

    def _accurate_value(self, x: Array, y: Array) -> Array:
        # Mx + q, formed around y, so that its rounding error is the same for every x near y.
        return (times(self.M, y) + self.q + times(self.M, x - y)) @ (y - x)

    def _reversed(self, u: Array) -> Parts:
        return Parts.of_matrix(self.M, symmetrized=True) + Parts(offset=self.q - transposed_times(self.M, u))

    @property
    def _concave(self) -> bool:
        return not self._doubted

    @property
    def _doubted(self) -> bool:
        return not self.check and negative_direction(self.M) is not None


class BilinearSaddle(LinearInY):
    """The saddle points of uᵀMv + aᵀu + bᵀv, minimised in u and maximised in v, with x = (u, v).

    Parameters
    ----------
    M : matrix
        It has a row for each coordinate of u, and a column for each of v.
    a, b : array_like
        The linear terms in u and in v.
    """

    M: LinearMap
    a: Array
    b: Array
    _concave = True

    def __init__(self, M: MatrixLike, a: ArrayLike = 0.0, b: ArrayLike = 0.0) -> None:
        self.M = as_matrix(M, "M")
        self.a = as_array(a, "a")
        self.b = as_array(b, "b")
        for name, vector, count, side in zip(
            "ab", (self.a, self.b), self.M.shape, ("row", "column"), strict=True
        ):
            if length_of(vector) not in (None, count):
                raise ValueError(
                    f"`{name}` has {len(vector)} entries, but `M` has {count} {side}s. Give one per {side}."
                )

    @property
    def dim(self) -> int:
        return sum(self.M.shape)

    def _parts(self) -> Parts:
        xp = namespace(self.a, self.b)
        rows, columns = self.M.shape
        offset = xp.concatenate([xp.broadcast_to(self.a, rows), xp.broadcast_to(-self.b, columns)])
        return Parts(offset=offset, linear=((1.0, Skew(self.M)),))

    def _accurate_value(self, x: Array, y: Array) -> Array:
        return self._parts().forward(y) @ (y - x)

    def _reversed(self, u: Array) -> Parts:
        return self._section(u)


class Operator(LinearInY):
    """⟨fn(x), y − x⟩. Without `lipschitz`, methods that need the constant estimate it by sampling.

    Parameters
    ----------
    fn : callable
        A monotone operator, written with `jax.numpy` or NumPy.
    lipschitz : float, optional
        Its Lipschitz constant.
    """

    fn: UserFunction
    lipschitz: Array | None

    def __init__(self, fn: Callable[[Array], Array], lipschitz: ArrayLike | None = None) -> None:
        self.fn = UserFunction(fn, "fn", (POINT,), POINT)
        self.lipschitz = None if lipschitz is None else as_positive(lipschitz, "lipschitz")

    def _parts(self) -> Parts:
        return Parts.of_function(UserFunction.__call__, self.fn, lipschitz=self.lipschitz)


class Potential(Bifunction):
    """φ(y) − φ(x), whose equilibria are the minimisers of φ.

    Parameters
    ----------
    function : Function
        The convex φ.
    """

    function: Function
    _concave = True

    def __init__(self, function: Function) -> None:
        require(function, Function, "function", "a function such as functions.Smooth(fn)")
        self.function = function

    @property
    def dim(self) -> int | None:
        return self.function.dim

    def _value(self, x: Array, y: Array) -> Array:
        return self.function._rise(x, y)

    def _parts(self) -> Parts:
        return self.function._parts()

    def _section(self, at: Array) -> Parts:
        return self._parts()

    def _reversed(self, u: Array) -> Parts:
        return self._parts()

    def _defect(self, w: Array, y: Array, z: Array) -> Scalar:
        return 0.0


class Mixed(Bifunction):
    """⟨Px + Qy + q, y − x⟩, whose operator is (P + Q)x + q.

    `check=False` admits an operator that is not monotone.
    """

    P: LinearMap | Array
    Q: LinearMap | Array
    q: Array
    check: bool = eqx.field(static=True)

    def __init__(self, P: MatrixLike, Q: MatrixLike, q: ArrayLike = 0.0, *, check: bool = True) -> None:
        self.P = as_square(P, "P")
        self.Q = as_monotone(
            Q, "Q", "(Q + Qᵀ)/2 has the eigenvalue {}, so f(x, ·) is not convex. Give a monotone `Q`."
        )
        self.q = as_array(q, "q")
        self.check = bool(check)
        common_dim(P=side_of(self.P), Q=side_of(self.Q), q=length_of(self.q))
        if check and (least := negative_direction(self.P, self.Q)) is not None:
            fault = f"The operator of `P` + `Q` is not monotone: its symmetric part has the eigenvalue {least:.3g}."
            raise ValueError(f"{fault} {_REMEDY}")

    @property
    def dim(self) -> int | None:
        return side_of(self.P) or side_of(self.Q) or length_of(self.q)

    def _value(self, x: Array, y: Array) -> Array:
        return (times(self.P, x) + times(self.Q, y) + self.q) @ (y - x)

    def _parts(self) -> Parts:
        return Parts.of_matrix(self.P) + Parts.of_matrix(self.Q) + Parts(offset=self.q)

    def _section(self, at: Array) -> Parts:
        offset = times(self.P, at) - transposed_times(self.Q, at) + self.q
        return Parts.of_matrix(self.Q, symmetrized=True) + Parts(offset=offset)

    def _reversed(self, u: Array) -> Parts:
        offset = times(self.Q, u) - transposed_times(self.P, u) + self.q
        return Parts.of_matrix(self.P, symmetrized=True) + Parts(offset=offset)

    def _defect(self, w: Array, y: Array, z: Array) -> Scalar:
        return (times(self.P, w - y) - transposed_times(self.Q, w - y)) @ (z - y)

    def _coupling(self) -> Parts:
        """P − Qᵀ, the matrix of the defect."""
        return self._parts().matrices + Parts.of_matrix(self.Q, symmetrized=True).scaled(-1.0)

    @property
    def _concave(self) -> bool:
        return negative_direction(self.P) is None

    @property
    def _doubted(self) -> bool:
        return not self.check and negative_direction(self.P, self.Q) is not None


def potential_value(level: Bifunction, x: Array, base: Array | None = None) -> Scalar:
    """The value at x, or its rise from `base`. A term that is given by its gradient is integrated."""

    def of(term: Bifunction) -> Array:
        if not isinstance(term, Potential):
            return line_integral(term._parts(), 0 * x if base is None else base, x)
        return term.function._value(x) if base is None else term.function._rise(base, x)

    return sum(weight * of(term) for weight, term in level._terms())
