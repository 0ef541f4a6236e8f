"""Sets built from several constraints or several sets."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from .._base.arguments import common_dim, length_of, require
from .._base.arrays import Array, ArrayLike, Scalar, namespace
from .._linalg.given_matrices import MatrixLike, as_matrix, one_per_row
from .._linalg.linear import SegmentSums
from .._linalg.measuring import kept, measured
from .._operators.constraints import Constraints, Rows
from .._operators.parts import Parts
from .._operators.resolvent import resolve
from ._base import ConvexSet, refuse_if_empty
from ._rounded_zeros import without_rounding
from ._simple import Bounds, Box, Reals, Simplex, Simplices


class _Indirect(ConvexSet):
    """Its projection takes the inner solver."""

    _direct = False

    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        return resolve(Parts(), self, x, 1.0).point


class Polyhedron(_Indirect):
    """A_ub·x ≤ b_ub, A_eq·x = b_eq and lower ≤ x ≤ upper. Rows may be redundant.

    Parameters
    ----------
    A_ub, A_eq : matrix, optional
    b_ub, b_eq : array_like, optional
        Each goes with its matrix. An entry of `b_ub` may be +inf. One that is only rounding beside the others,
        as 0.1 + 0.2 − 0.3 is, becomes 0.
    lower, upper : array_like, optional
        As for `Box`.

    Raises
    ------
    ValueError
        If no point meets the constraints.
    """

    box: Box
    rows: tuple[Rows, ...]

    def __init__(
        self,
        A_ub: MatrixLike | None = None,
        b_ub: ArrayLike | None = None,
        A_eq: MatrixLike | None = None,
        b_eq: ArrayLike | None = None,
        lower: Bounds = None,
        upper: Bounds = None,
    ) -> None:
        self.box = Box(lower, upper)
        blocks = {"A_ub": _rows(A_ub, b_ub, "ub"), "A_eq": _rows(A_eq, b_eq, "eq")}
        self.rows = tuple(rows for rows in blocks.values() if rows is not None)
        dim = common_dim(
            **{name: rows.matrix.shape[1] for name, rows in blocks.items() if rows is not None},
            lower=length_of(self.box.lower),
            upper=length_of(self.box.upper),
        )
        if self.rows and dim is not None:
            given = self._constraints(dim)
            self.rows = measured(
                given, on_host=lambda: without_rounding(given, dim), traced=lambda: given.rows
            )
        refuse_if_empty(self, "`A_ub`, `b_ub`, `A_eq`, `b_eq`, `lower` and `upper`")

    def _arguments(self) -> dict[str, object]:
        arguments: dict[str, object] = dict.fromkeys(("A_ub", "b_ub", "A_eq", "b_eq", "lower", "upper"))
        for rows in self.rows:
            suffix = "eq" if rows.equality else "ub"
            arguments |= {f"A_{suffix}": rows.matrix, f"b_{suffix}": rows.bound}
        sides = {"lower": self.box.lower, "upper": self.box.upper}
        return arguments | {
            name: side for name, side in sides.items() if namespace(side) is jnp or np.isfinite(side).any()
        }

    @property
    def dim(self) -> int | None:
        return self.rows[0].matrix.shape[1] if self.rows else self.box.dim

    @property
    def _bounds(self) -> tuple[Scalar, Scalar] | None:
        return None if self.rows else self.box._bounds

    def _constraints(self, n: int) -> Constraints:
        return Constraints(self.box.lower, self.box.upper, self.rows)


def _rows(matrix: MatrixLike | None, bound: ArrayLike | None, suffix: str) -> Rows | None:
    if (matrix is None) != (bound is None):
        raise ValueError(f"`A_{suffix}` and `b_{suffix}` go together. Give both or neither.")
    if matrix is None or bound is None or getattr(matrix, "shape", (1,))[:1] == (0,):
        return None
    matrix = as_matrix(matrix, f"A_{suffix}")
    bound = one_per_row(bound, f"b_{suffix}", matrix, f"A_{suffix}", infinite=suffix == "ub")
    if isinstance(bound, np.ndarray) and (bound == -np.inf).any():
        raise ValueError("The domain is empty: `b_ub` holds −inf. Use +inf for a row that does not bind.")
    return Rows(matrix, bound, equality=suffix == "eq")


def _members(sets: Sequence[ConvexSet], owner: str) -> Sequence[ConvexSet]:
    if len(sets) == 1 and isinstance(sets[0], list | tuple):
        sets = sets[0]
    if not sets:
        raise ValueError(f"`sets` is empty. Give {owner} at least one set.")
    for position, member in enumerate(sets):
        require(member, ConvexSet, f"sets[{position}]", "a set such as sets.Box(0, 1)")
    return sets


class Product(ConvexSet):
    """The Cartesian product. All its boxes act as one box, and all its simplices as one operation.

    Parameters
    ----------
    *sets : ConvexSet
        In the order of their coordinates. Each needs a dimension of its own.
    """

    # Each set, after its coordinates.
    groups: tuple[tuple[Array, ConvexSet], ...]

    def __init__(self, *sets: ConvexSet) -> None:
        boxes = []
        simplices = []
        groups: list[tuple[Array, ConvexSet]] = []
        start = 0
        for position, member in enumerate(_members(sets, "Product")):
            if member.dim is None:
                raise ValueError(
                    f"`sets[{position}]` has no dimension, since all its data are scalars. "
                    "Give it a vector, as in Box([0, 0], 1)."
                )
            index = np.arange(start, start + member.dim)
            start += member.dim
            if member._bounds is not None:
                boxes.append((index, member._bounds))
            elif isinstance(member, Simplex):
                simplices.append((index, member.total))
            else:
                groups.append((index, member))
        if boxes:
            groups.append(_merged_boxes(boxes))
        if simplices:
            groups.append(_merged_simplices(simplices))
        self.groups = tuple(groups)

    def _arguments(self) -> dict[str, object]:
        """The members in their order, from the groups that they were merged into. Neighbouring boxes stay one."""
        members: dict[int, ConvexSet] = {}
        for index, member in self.groups:
            if isinstance(member, Simplices):
                for segment, total in enumerate(np.asarray(member.totals)):
                    own = np.asarray(index)[np.asarray(member.sums.segment) == segment]
                    members[int(own[0])] = Simplex(len(own), total)
            elif isinstance(member, Box):
                members |= _stretches_of_box(index, member)
            else:
                members[int(index[0])] = member
        return {"sets": [members[first] for first in sorted(members)]}

    @property
    def dim(self) -> int:
        return sum(len(index) for index, _ in self.groups)

    @property
    def _direct(self) -> bool:
        return all(member._direct for _, member in self.groups)

    @property
    def _bounds(self) -> tuple[Scalar, Scalar] | None:
        return self.groups[0][1]._bounds if len(self.groups) == 1 else None

    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        if len(self.groups) == 1:
            return self.groups[0][1]._project(x, mu)
        x = jnp.asarray(x)
        for index, member in self.groups:
            x = x.at[index].set(member._project(x[index], mu))
        return x

    def _support(self, p: Array) -> Scalar:
        return sum(member._support(p[index]) for index, member in self.groups)

    def _constraints(self, n: int) -> Constraints:
        def joined() -> Constraints:
            return Constraints.of_blocks(
                [(index, member._constraints(len(index))) for index, member in self.groups]
            )

        return kept(self, "constraints", joined)

    def _price_order(self, n: int) -> np.ndarray:
        if len(self._constraints(n).rows) < 2:
            return super()._price_order(n)
        # The simplices have been gathered in one group, so rows are sorted by where their set begins.
        beginnings = []
        for index, member in self.groups:
            if isinstance(member, Simplices):
                beginnings.append(np.asarray(index)[np.diff(member.sums.segment, prepend=-1) > 0])
            else:
                beginnings.append(np.full(len(member._price_order(len(index))), index[0]))
        joined = _joined([member._price_order(len(index)) for index, member in self.groups])
        return joined[np.argsort(np.concatenate(beginnings), kind="stable")]


def _merged_boxes(boxes: list[tuple[np.ndarray, tuple[Scalar, Scalar]]]) -> tuple[np.ndarray, Box]:
    """From the coordinates and the bounds of each."""
    xp = namespace(*(bound for _, bounds in boxes for bound in bounds))
    lower = xp.concatenate([xp.broadcast_to(low, len(index)) for index, (low, _) in boxes])
    upper = xp.concatenate([xp.broadcast_to(high, len(index)) for index, (_, high) in boxes])
    return np.concatenate([index for index, _ in boxes]), Box(lower, upper)


def _merged_simplices(simplices: list[tuple[np.ndarray, Array]]) -> tuple[np.ndarray, Simplices]:
    """From the coordinates and the total of each."""
    indices, totals = zip(*simplices, strict=True)
    segment = np.repeat(np.arange(len(totals)), [len(each) for each in indices])
    merged = Simplices(
        sums=SegmentSums(segment, len(totals)),
        totals=namespace(*totals).stack(totals),
        are_equally_long=len(set(map(len, indices))) == 1,
    )
    return np.concatenate(indices), merged


def _stretches_of_box(index: Array, box: Box) -> dict[int, ConvexSet]:
    """A merged box as sets on consecutive coordinates, each under its first. Those without bounds are `Reals`."""
    is_free = np.isinf(box.lower) & np.isinf(box.upper)
    breaks = np.flatnonzero((np.diff(index) > 1) | np.diff(is_free)) + 1
    return {
        int(index[run[0]]): Reals(len(run)) if is_free[run[0]] else Box(box.lower[run], box.upper[run])
        for run in np.split(np.arange(len(index)), breaks)
    }


def _joined(orders: list[np.ndarray]) -> np.ndarray:
    """The order of all rows, from that within each of consecutive blocks."""
    firsts = np.cumsum([0, *map(len, orders)])
    return np.concatenate([first + order for first, order in zip(firsts, orders, strict=False)])


class Intersection(_Indirect):
    """The points that lie in every set.

    Parameters
    ----------
    *sets : ConvexSet
    """

    sets: tuple[ConvexSet, ...]

    def __init__(self, *sets: ConvexSet) -> None:
        self.sets = tuple(_members(sets, "Intersection"))
        common_dim(**{f"sets[{position}]": member.dim for position, member in enumerate(self.sets)})
        refuse_if_empty(self, "all the `sets`")

    @property
    def dim(self) -> int | None:
        return next((member.dim for member in self.sets if member.dim is not None), None)

    @property
    def _bounds(self) -> tuple[Scalar, Scalar] | None:
        if any(member._bounds is None for member in self.sets):
            return None
        constraints = self._constraints(self.dim or 1)
        return constraints.lower, constraints.upper

    def _constraints(self, n: int) -> Constraints:
        return functools.reduce(
            Constraints.__and__, (member._constraints(n) for member in self.sets), Constraints()
        )

    def _price_order(self, n: int) -> np.ndarray:
        return _joined([member._price_order(n) for member in self.sets])


def as_domain(domain: ConvexSet | None) -> ConvexSet:
    if domain is None:
        return Reals()
    require(domain, ConvexSet, "domain", "a set such as sets.Box(0, 1), or None for the whole space")
    return domain
