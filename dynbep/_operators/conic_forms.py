"""Sets and functions in conic form, as in Ben-Tal and Nemirovski, "Lectures on Modern Convex Optimization"."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._base.arrays import Scalar

# Rows, columns and values. One number may stand for all the values.
_Entries: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray | float]


class ConicForm(NamedTuple):
    """h(s) is the least cost·t for which matrix·(s, t) + constant lies in the cones. For a set there is no t."""

    matrix: sp.coo_array
    constant: np.ndarray
    cost: np.ndarray
    # Consecutive stretches, each "zero", "second order" or "semidefinite", with its length or its matrix's order.
    cones: list[tuple[str, int]]


def _form(
    entries: Sequence[_Entries],
    shape: tuple[int, int],
    *,
    cones: list[tuple[str, int]],
    constant: np.ndarray | None = None,
    cost: np.ndarray | None = None,
) -> ConicForm:
    blocks = [np.broadcast_arrays(*block) for block in entries]
    rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
    return ConicForm(
        matrix=sp.coo_array((values.astype(float), (rows, columns)), shape=shape),
        constant=np.zeros(shape[0]) if constant is None else constant,
        cost=np.zeros(0) if cost is None else cost,
        cones=cones,
    )


def second_order_cone(count: int) -> ConicForm:
    index = np.arange(count)
    return _form([(index, index, 1.0)], (count, count), cones=[("second order", count)])


def ball(count: int, center: Scalar, radius: Scalar) -> ConicForm:
    """(radius, s − center) lies in a second-order cone."""
    index = np.arange(count)
    constant = np.r_[radius, -np.broadcast_to(center, count)]
    return _form(
        [(1 + index, index, 1.0)], (count + 1, count), constant=constant, cones=[("second order", count + 1)]
    )


def norms(groups: np.ndarray, center: Scalar = 0.0) -> ConicForm:
    """The sum of the 2-norms of the groups of s − center. An entry with a negative label is in no group."""
    count = len(groups)
    members = np.flatnonzero(groups >= 0)
    members = members[np.argsort(groups[members], kind="stable")]
    _, group, sizes = np.unique(groups[members], return_inverse=True, return_counts=True)
    # Each group has a cone: its head is the t that bounds the norm, and its members follow.
    rows = np.arange(len(members)) + group + 1
    heads = np.cumsum(sizes + 1) - sizes - 1
    constant = np.zeros(len(members) + len(sizes))
    constant[rows] = -np.broadcast_to(center, count)[members]
    return _form(
        [(rows, members, 1.0), (heads, count + np.arange(len(sizes)), 1.0)],
        (len(constant), count + len(sizes)),
        constant=constant,
        cost=np.ones(len(sizes)),
        cones=[("second order", size + 1) for size in sizes.tolist()],
    )


def semidefinite_cone(order: int) -> ConicForm:
    """The cone holds a triangle, with √2 on the entries off the diagonal. Equations make the matrix symmetric."""
    i, j = np.tril_indices(order)
    rows = np.arange(len(i))
    share = np.where(i == j, 0.5, np.sqrt(0.5))
    off = i != j
    pairs = len(i) + np.arange(off.sum())
    # The first two put the mean of each pair in the triangle, and the last two its difference in an equation.
    entries: list[_Entries] = [
        (rows, i * order + j, share),
        (rows, j * order + i, share),
        (pairs, (i * order + j)[off], 1.0),
        (pairs, (j * order + i)[off], -1.0),
    ]
    return _form(entries, (order**2, order**2), cones=[("semidefinite", order), ("zero", len(pairs))])


def nuclear_norm(height: int, width: int) -> ConicForm:
    """Half the least trace of a semidefinite matrix that has s as its corner."""
    i, j = np.tril_indices(height + width)
    is_corner = (i >= height) & (j < height)
    # The corner of the triangle is s, transposed. Each other entry is a t of its own.
    columns = np.where(is_corner, j * width + i - height, height * width + np.cumsum(~is_corner) - 1)
    return _form(
        [(np.arange(len(i)), columns, np.where(i == j, 1.0, np.sqrt(2)))],
        (len(i), len(i)),
        cost=0.5 * (i == j)[~is_corner],
        cones=[("semidefinite", height + width)],
    )


def product(forms: list[ConicForm]) -> ConicForm:
    """Of sets of one kind, on consecutive blocks."""
    height, width = forms[0].matrix.shape
    entries = [
        (k * height + each.matrix.row, k * width + each.matrix.col, each.matrix.data)
        for k, each in enumerate(forms)
    ]
    return _form(
        entries,
        (len(forms) * height, len(forms) * width),
        constant=np.concatenate([each.constant for each in forms]),
        cones=[cone for each in forms for cone in each.cones],
    )
