"""The three kinds of problem."""

import equinox as eqx

from .._base.arguments import as_array, common_dim, require
from .._base.arrays import Array, ArrayLike
from .._base.records import Record
from .._linalg.given_matrices import MatrixLike, as_matrix
from .._linalg.linear import LinearMap
from .._operators.calls import Written
from ..bifunctions._base import Bifunction
from ..functions._base import Function
from ..sets._base import ConvexSet
from ..sets._compound import as_domain


def _as_bifunction(value: Bifunction, name: str) -> Bifunction:
    if isinstance(value, Function):
        raise TypeError(
            f"`{name}` must be a bifunction, but got a function. Wrap it in bifunctions.Potential."
        )
    require(
        value, Bifunction, name, "a bifunction such as bifunctions.Affine(M, q) or bifunctions.Operator(fn)"
    )
    return value


def as_start(start: ArrayLike | None) -> Array | None:
    return None if start is None else as_array(start, "start", None)


def _as_given(domain: ConvexSet) -> ConvexSet | None:
    return None if domain._whole_space and domain.dim is None else domain


def _dim_of(start: Array | None) -> int | None:
    return None if start is None or start.ndim == 0 else start.size


class BilevelProblem(Written):
    """Among the equilibria of `lower` on the domain, find an equilibrium of `upper`.

    Parameters
    ----------
    lower, upper : Bifunction
    domain : ConvexSet, optional
        By default the whole space.
    start : array_like, optional
        Where runs begin unless they are given another. Callables and results have its shape.
    title : str
        Heads figures and reports.

    Raises
    ------
    ValueError
        If the sizes of the parts disagree.
    """

    lower: Bifunction
    upper: Bifunction
    domain: ConvexSet
    start: Array | None
    title: str = eqx.field(static=True)
    dim: int | None = eqx.field(static=True)

    def __init__(
        self,
        lower: Bifunction,
        upper: Bifunction,
        domain: ConvexSet | None = None,
        *,
        start: ArrayLike | None = None,
        title: str = "",
    ) -> None:
        self.lower = _as_bifunction(lower, "lower")
        self.upper = _as_bifunction(upper, "upper")
        self.domain = as_domain(domain)
        self.start = as_start(start)
        self.title = str(title)
        self.dim = common_dim(
            lower=lower.dim, upper=upper.dim, domain=self.domain.dim, start=_dim_of(self.start)
        )

    def _arguments(self) -> dict[str, object]:
        return {"domain": _as_given(self.domain)}


class EquilibriumProblem(Written):
    """Find x in the domain with bifunction(x, y) ≥ 0 for every y in it.

    Parameters
    ----------
    bifunction : Bifunction
    domain : ConvexSet, optional
        By default the whole space.
    start : array_like, optional
        Where runs begin unless they are given another. Callables and results have its shape.
    title : str
        Heads figures and reports.

    Raises
    ------
    ValueError
        If the sizes of the parts disagree.
    """

    bifunction: Bifunction
    domain: ConvexSet
    start: Array | None
    title: str = eqx.field(static=True)
    dim: int | None = eqx.field(static=True)

    def __init__(
        self,
        bifunction: Bifunction,
        domain: ConvexSet | None = None,
        *,
        start: ArrayLike | None = None,
        title: str = "",
    ) -> None:
        self.bifunction = _as_bifunction(bifunction, "bifunction")
        self.domain = as_domain(domain)
        self.start = as_start(start)
        self.title = str(title)
        self.dim = common_dim(bifunction=bifunction.dim, domain=self.domain.dim, start=_dim_of(self.start))

    def _arguments(self) -> dict[str, object]:
        return {"domain": _as_given(self.domain)}


class SplitProblem(Written):
    """Find a solution x of `first` such that matrix·x solves `second`.

    Parameters
    ----------
    first, second : EquilibriumProblem
    matrix : matrix
    start : array_like, optional
        Where runs begin unless they are given another. Callables and results have its shape.
    title : str
        Heads figures and reports.

    Raises
    ------
    ValueError
        If the sizes of the parts disagree.
    """

    first: EquilibriumProblem
    second: EquilibriumProblem
    matrix: LinearMap
    start: Array | None
    title: str = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def __init__(
        self,
        first: EquilibriumProblem,
        second: EquilibriumProblem,
        matrix: MatrixLike,
        *,
        start: ArrayLike | None = None,
        title: str = "",
    ) -> None:
        require(first, EquilibriumProblem, "first", "an EquilibriumProblem")
        require(second, EquilibriumProblem, "second", "an EquilibriumProblem")
        self.first = first
        self.second = second
        self.matrix = as_matrix(matrix, "matrix")
        self.start = first.start if start is None else as_start(start)
        self.title = str(title)
        rows, self.dim = self.matrix.shape
        if first.dim not in (None, self.dim) or second.dim not in (None, rows):
            raise ValueError(
                f"`matrix` has shape {self.matrix.shape}, but must have a row for each unknown of `second` "
                f"({second.dim or rows}) and a column for each of `first` ({first.dim or self.dim})."
            )
        common_dim(matrix=self.dim, start=_dim_of(self.start))


Problem = BilevelProblem | EquilibriumProblem | SplitProblem


class Statement(Record):
    """Any problem in one shape, without the title and start that must not trigger a compilation."""

    lower: Bifunction
    domain: ConvexSet
    upper: Bifunction | None = None
    second: "Statement | None" = None
    matrix: LinearMap | None = None

    @property
    def levels(self) -> list[Bifunction]:
        return [each for each in (self.lower, self.upper) if each is not None]

    @classmethod
    def of(cls, problem: Problem) -> "Statement":
        if isinstance(problem, BilevelProblem):
            return cls(lower=problem.lower, domain=problem.domain, upper=problem.upper)
        if isinstance(problem, SplitProblem):
            return cls(
                lower=problem.first.bifunction,
                domain=problem.first.domain,
                second=cls.of(problem.second),
                matrix=problem.matrix,
            )
        return cls(lower=problem.bifunction, domain=problem.domain)
