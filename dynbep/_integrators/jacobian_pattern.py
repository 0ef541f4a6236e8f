"""Where the Jacobian of a sparse flow has entries.

A field is built from the levels' operators, so its pattern is a power of theirs. Which power is found by trial:
the matrix that is read off under a pattern must agree with one more product.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
import scipy.sparse as sp

from .._base.arrays import Array, scrambled
from .._jax.frozen import Data, Frozen, freeze
from .._jax.tiers import Tiered
from .._linalg import factors
from .._linalg.host_factors import Pattern
from .._linalg.sparse_resolvent import sparse_product, sparse_sum
from .._method.bound import BoundMethod
from .._method.flow import Flow
from .._operators.parts import Parts
from .dynamics import Dynamics
from .sparse_factors import SparseJacobian

# Below this many unknowns, a flow's dense inverses are faster than sparse factors on the host.
SPARSE_FLOW_FROM = 150
_HIGHEST_POWER = 3
# A flow solves with its factors thousands of times, so only memory limits them. These take a few gigabytes.
_MOST_FILL = 1e8
# In operations on the factors' envelope, a product costs this much for each entry of the levels' matrices,
# counting that factors serve several solves, and as much again as the second number of entries.
_WORK_PER_ENTRY = 200
_OVERHEAD = 3000
# For each unknown, conjugate gradients cost about √γ and factors about the envelope's width. They break even where
# γ is this share of the width's square.
_ITERATIVE_SHARE = 0.1
# From this share of a row in the envelope, dense factors are quicker than SuperLU's.
_FULL = 0.25
# Two products that differ by less than this share differ by rounding.
_AGREE = 1e-11


def pattern_of(parts: Parts, n: int) -> sp.csr_array | None:
    """Of an affine level's matrix and the diagonal, if that is sparse."""
    diagonal = sp.eye_array(n, format="csr")
    if not parts.linear:
        return diagonal
    matrix = sparse_sum(parts.linear)
    return None if matrix is None else sp.csr_array(diagonal + abs(matrix) + abs(matrix).T != 0, dtype=float)


def _colours(pattern: sp.csr_array) -> np.ndarray:
    """Greedily, the least colour that no column sharing a row has. Each row keeps its colours as bits."""
    taken = [0] * pattern.shape[0]
    colours = []
    for rows in np.split(pattern.indices, pattern.indptr[1:-1]):
        rows = rows.tolist()
        used = 0
        for row in rows:
            used |= taken[row]
        lowest_unused = ~used & (used + 1)
        for row in rows:
            taken[row] |= lowest_unused
        colours.append(lowest_unused.bit_length() - 1)
    return np.array(colours, dtype=np.int32)


@functools.partial(Tiered, static=1)
def _product(frozen: Frozen[BoundMethod[Flow]], data: Data, t: Array, least: Array, vector: Array) -> Array:
    """With the Jacobian at the start, on a scrambled piece. The higher `least`, the more coordinates are clipped."""
    bound = frozen.thaw(data)
    dynamics = Dynamics(bound.method, bound.setting, len(bound.start))
    at = dynamics.read(t, bound.start)[1]
    at = at._replace(free=(scrambled(len(at.free), np) > least).astype(float))
    return dynamics.jacobian(at.off_walls())(vector)


def _read_off(
    product: Callable[[np.ndarray], Array], pattern: sp.coo_array, colours: np.ndarray
) -> sp.coo_array:
    """The matrix of `product`, if this is its pattern."""
    values = np.zeros(pattern.nnz)
    own_colours = colours[pattern.col]
    for colour in range(colours.max() + 1):
        chosen = own_colours == colour
        values[chosen] = np.asarray(product((colours == colour).astype(float)))[pattern.row[chosen]]
    return sp.coo_array((values, (pattern.row, pattern.col)), shape=pattern.shape)


def _trial(
    bound: BoundMethod[Flow], until: float, pattern: sp.csr_array, colours: np.ndarray
) -> tuple[bool, bool]:
    """Whether the pattern holds the whole Jacobian, and whether that is symmetric, at two unremarkable points."""
    frozen, data = freeze(bound)
    data = jax.device_put(data)
    probe = scrambled(len(colours), np)
    is_whole = is_symmetric = True
    # Early with every coordinate free, and later with some at their bounds.
    for share, least in ((0.1, -2.0), (0.7, -0.5)):
        t = (1 + bound.first) ** (1 - share) * (1 + until) ** share - 1
        product = functools.partial(_product, frozen, data, t, least)
        matrix = _read_off(product, sp.coo_array(pattern), colours)
        image = np.asarray(product(probe))
        rounding = _AGREE * np.abs(image).max()
        is_whole &= bool(np.abs(matrix @ probe - image).max() <= rounding)
        is_symmetric &= bool(np.abs(probe @ matrix - image).max() <= rounding)
    return is_whole, is_symmetric


def _described(
    pattern: sp.csr_array, colours: np.ndarray, symmetric: bool, level_entries: int
) -> SparseJacobian:
    n = len(colours)
    envelope = factors.envelope(pattern)
    stored = sp.csc_array(sp.triu(pattern) if symmetric else pattern)
    stored.sort_indices()
    columns = np.repeat(np.arange(n, dtype=np.int32), np.diff(stored.indptr))
    by_colour = np.argsort(colours[columns], kind="stable")
    return SparseJacobian(
        pattern=Pattern(rows=stored.indices.astype(np.int32), starts=stored.indptr.astype(np.int32)),
        colours=colours,
        rows_by_colour=np.pad(stored.indices[by_colour], (0, n)).astype(np.int32),
        colour_starts=np.searchsorted(colours[columns][by_colour], np.arange(colours.max() + 1)),
        places=np.argsort(by_colour).astype(np.int32),
        on_diagonal=np.flatnonzero(stored.indices == columns),
        products_per_solve=np.floor(envelope @ envelope / (_WORK_PER_ENTRY * (level_entries + _OVERHEAD))),
        fills=np.array(envelope.sum() > _FULL * len(envelope) * n),
        mild_below=np.array(_ITERATIVE_SHARE * (envelope @ envelope) / n),
    )


def sparse_jacobian(
    bound: BoundMethod[Flow], until: float, levels: sp.csr_array
) -> tuple[SparseJacobian, bool] | None:
    """The pattern, and whether the Jacobian is symmetric. None if it or its factors would not be sparse."""
    pattern: sp.csr_array | None = levels
    for _ in range(_HIGHEST_POWER):
        if pattern is None or factors.fills_in(pattern, _MOST_FILL):
            return None
        colours = _colours(pattern)
        is_whole, is_symmetric = _trial(bound, until, pattern, colours)
        if is_whole:
            return _described(pattern, colours, is_symmetric, levels.nnz), is_symmetric
        pattern = sparse_product(pattern, levels, most=2 * len(colours) ** 2)
    return None
