"""The operations that take more than an expression. Each rule makes a NumPy function, for one set of shapes.

Where NumPy and XLA differ, these follow XLA: it never raises, and gives NaN or clips an index instead.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from . import threefry
from .expressions import Operation

Routine = Callable[..., Any]
# It gives None for settings that it does not cover.
Rule = Callable[[Operation], Routine | None]
ROUTINES: dict[str, Rule] = {}
# The others have one result, and give it as it is.
GIVE_LISTS = frozenset(["sort", "lu", "eigh", "svd", "pure_callback"])


def _rule(*primitives: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        ROUTINES.update(dict.fromkeys(primitives, rule))
        return rule

    return register


@_rule("convert_element_type")
def _truncated(it: Operation) -> Routine:
    least, most = np.iinfo(it.dtype).min, np.iinfo(it.dtype).max
    return lambda x: np.where(x >= most, most, np.where(x > least, x, (x == x) * least).astype(it.dtype))[()]


@_rule("div")
def _quotient(it: Operation) -> Routine:
    return lambda a, b: np.where(b == 0, ~it.dtype.type(0), (a - np.fmod(a, b)) // b)[()]


@_rule("rem")
def _remainder(it: Operation) -> Routine:
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))[()]


@_rule("round")
def _rounded(it: Operation) -> Routine:
    if it.settings["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return lambda x: np.where(abs(x - np.trunc(x)) == 0.5, x + np.copysign(0.5, x), np.rint(x))[()]


@_rule("shift_right_logical")
def _shifted(it: Operation) -> Routine:
    unsigned = f"u{it.dtype.itemsize}"
    return lambda a, b: (a.astype(unsigned) >> b.astype(unsigned)).astype(it.dtype)


def _before(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """In the order of a sort, which has NaN last."""
    return (a < b) | ((a == a) & (b != b))


ROUTINES |= {"lt_to": lambda it: _before, "le_to": lambda it: lambda a, b: ~_before(b, a)}


def _special(name: str) -> Rule:
    def rule(it: Operation) -> Routine:
        import scipy.special

        return getattr(scipy.special, name)

    return rule


ROUTINES |= {"erf": _special("erf"), "erfc": _special("erfc"), "erf_inv": _special("erfinv")}
ROUTINES |= {"lgamma": _special("gammaln")}


@_rule("dot_general")
def _contraction(it: Operation) -> Routine:
    summed, batched = it.settings["dimension_numbers"]
    orders, shapes = [], []
    for side, operand in enumerate(it.operands):
        free = [axis for axis in range(operand.ndim) if axis not in (*summed[side], *batched[side])]
        groups = (batched[side], summed[side], free) if side else (batched[side], free, summed[side])
        orders.append([axis for group in groups for axis in group])
        shapes.append([math.prod(operand.shape[axis] for axis in group) for group in groups])

    def routine(*pair: np.ndarray) -> np.ndarray:
        a, b = (
            np.asarray(each, it.dtype).transpose(order).reshape(shape)
            for each, order, shape in zip(pair, orders, shapes, strict=True)
        )
        return (a @ b).reshape(it.shape)[()]

    return routine


@_rule("sort")
def _sorted(it: Operation) -> Routine:
    axis, keys = it.settings["dimension"], it.settings["num_keys"]

    def routine(*arrays: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(arrays[:keys][::-1], axis)
        return [each[order] if each.ndim == 1 else np.take_along_axis(each, order, axis) for each in arrays]

    return routine


def _addresses(
    whole: tuple[int, ...],
    sizes: Sequence[int],
    parts: tuple[int, ...],
    window_axes: Sequence[int],
    dropped: Sequence[int],
    indexed: Sequence[int],
    batched: dict[int, int],
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """From the indices of a gather or a scatter to the flat place of each entry, and whether its window fits.

    Windows of these `sizes` start at the indices, along the `indexed` axes of the `whole`. In the array of `parts`
    they lie along `window_axes`, without their `dropped` axes. `batched` pairs axes of the whole and of the indices.
    """
    strides = [math.prod(whole[axis + 1 :]) for axis in range(len(whole))]
    outer_axes = [axis for axis in range(len(parts)) if axis not in window_axes]
    kept = (axis for axis in range(len(whole)) if axis not in dropped and axis not in batched)
    runs_along = dict(zip(kept, window_axes, strict=True)) | {a: outer_axes[b] for a, b in batched.items()}
    grids = np.indices(parts, sparse=True)
    offsets = sum((strides[axis] * grids[own] for axis, own in runs_along.items()), np.zeros(parts, int))
    steps = np.array([strides[axis] for axis in indexed], int)
    last = np.array([whole[axis] - sizes[axis] for axis in indexed], int)
    outer = [1 if axis in window_axes else size for axis, size in enumerate(parts)]

    def addresses(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts = np.minimum(np.maximum(indices.astype(int), 0), last)
        return offsets + (starts @ steps).reshape(outer), (starts == indices).all(-1).reshape(outer)

    return addresses


def _clips(it: Operation) -> bool:
    return bool(it.settings["mode"] == jax.lax.GatherScatterMode.CLIP)


@_rule("gather")
def _gathered(it: Operation) -> Routine:
    own = it.settings["dimension_numbers"]
    addresses = _addresses(
        it.operands[0].shape,
        it.settings["slice_sizes"],
        it.shape,
        own.offset_dims,
        own.collapsed_slice_dims,
        own.start_index_map,
        dict(zip(own.operand_batching_dims, own.start_indices_batching_dims, strict=True)),
    )
    fills = it.settings["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP

    def routine(whole: np.ndarray, indices: np.ndarray) -> np.ndarray:
        places, fits = addresses(indices)
        found = whole.take(places)
        return np.where(fits, found, it.dtype.type(it.settings["fill_value"]))[()] if fills else found

    return routine


def _scatter(combine: Callable[[np.ndarray, np.ndarray, np.ndarray], None]) -> Rule:
    def rule(it: Operation) -> Routine | None:
        own = it.settings["dimension_numbers"]
        if combine is np.put and it.settings["update_jaxpr"] is not None:
            return None
        parts = it.operands[2].shape
        lengths = (parts[axis] for axis in own.update_window_dims)
        thin = (*own.inserted_window_dims, *own.operand_batching_dims)
        addresses = _addresses(
            it.shape,
            [1 if axis in thin else next(lengths) for axis in range(len(it.shape))],
            parts,
            own.update_window_dims,
            own.inserted_window_dims,
            own.scatter_dims_to_operand_dims,
            dict(zip(own.operand_batching_dims, own.scatter_indices_batching_dims, strict=True)),
        )

        def routine(whole: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
            places, fits = addresses(indices)
            if not (_clips(it) or fits.all()):
                fits = np.broadcast_to(fits, parts)
                places, updates = places[fits], updates[fits]
            flat = whole.flatten()
            combine(flat, places.ravel(), updates.ravel())
            return flat.reshape(it.shape)[()]

        return routine

    return rule


ROUTINES |= {"scatter": _scatter(np.put), "scatter-add": _scatter(np.add.at)}
ROUTINES |= {"scatter-sub": _scatter(np.subtract.at), "scatter-mul": _scatter(np.multiply.at)}
ROUTINES |= {"scatter-min": _scatter(np.minimum.at), "scatter-max": _scatter(np.maximum.at)}


def _of_one_matrix(*primitives: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        def guarded(it: Operation) -> Routine | None:
            matrix = it.operands[0]
            return rule(it) if matrix.ndim == 2 and matrix.size and matrix.dtype == np.float64 else None

        return _rule(*primitives)(guarded)

    return register


def _permutation(size: int, pivots: np.ndarray) -> np.ndarray:
    order = list(range(size))
    for row, other in enumerate(pivots.tolist()):
        order[row], order[other] = order[other], order[row]
    return np.array(order, np.int32)


@_rule("lu_pivots_to_permutation")
def _permuted(it: Operation) -> Routine | None:
    return functools.partial(_permutation, it.shape[0]) if len(it.shape) == 1 else None


@_of_one_matrix("lu")
def _factored(it: Operation) -> Routine:
    from scipy.linalg.lapack import dgetrf

    def routine(matrix: np.ndarray) -> list[np.ndarray]:
        factors, pivots, _ = dgetrf(matrix)
        return [factors, pivots, _permutation(len(matrix), pivots)]

    return routine


@_of_one_matrix("triangular_solve")
def _substituted(it: Operation) -> Routine | None:
    from scipy.linalg.blas import dtrsm

    own = it.settings
    flags = not own["left_side"], own["lower"], own["transpose_a"], own["unit_diagonal"]
    return (lambda a, b: dtrsm(1.0, a, b, *flags)) if len(it.shape) == 2 and all(it.shape) else None


@_of_one_matrix("cholesky")
def _rooted(it: Operation) -> Routine:
    from scipy.linalg.lapack import dpotrf

    def routine(matrix: np.ndarray) -> np.ndarray:
        root, failure = dpotrf(matrix, lower=True)
        return root * np.nan if failure else root

    return routine


def _or_nan(decompose: Callable[[np.ndarray], Sequence[np.ndarray]]) -> Routine:
    def routine(matrix: np.ndarray) -> Sequence[np.ndarray]:
        if np.isfinite(matrix).all():
            return decompose(matrix)
        return [each * np.nan for each in decompose(np.zeros_like(matrix))]

    return routine


@_of_one_matrix("eigh")
def _diagonalised(it: Operation) -> Routine | None:
    side: Any = "L" if it.settings["lower"] else "U"
    is_whole = it.shape == it.operands[0].shape
    return _or_nan(lambda matrix: np.linalg.eigh(matrix, side)[::-1]) if is_whole else None


@_of_one_matrix("svd")
def _singular(it: Operation) -> Routine | None:
    def decompose(matrix: np.ndarray) -> list[np.ndarray]:
        if not it.settings["compute_uv"]:
            return [np.linalg.svd(matrix, compute_uv=False)]
        left, values, right = np.linalg.svd(matrix, it.settings["full_matrices"])
        return [values, left, right]

    return _or_nan(decompose) if it.shape == (min(it.operands[0].shape),) else None


def _random(rule: Rule) -> Rule:
    def guarded(it: Operation) -> Routine | None:
        is_usual = jax.threefry_partitionable.value and not jax.config.jax_random_seed_offset  # type: ignore[attr-defined]
        return rule(it) if is_usual else None

    return guarded


ROUTINES |= {
    "random_seed": _random(lambda it: threefry.seeded if it.operands[0].dtype.itemsize == 8 else None),
    "random_wrap": _random(lambda it: threefry.joined),
    "random_unwrap": _random(lambda it: threefry.halves),
    "random_fold_in": _random(lambda it: threefry.mixed),
    "random_split": _random(lambda it: functools.partial(threefry.drawn, it.settings["shape"], 64)),
    "random_bits": _random(
        lambda it: functools.partial(threefry.drawn, it.settings["shape"], it.settings["bit_width"])
    ),
}


@_rule("pure_callback")
def _called(it: Operation) -> Routine:
    types = [each.dtype for each in it.settings["result_avals"]]

    def routine(*operands: np.ndarray) -> list[np.ndarray]:
        results = it.settings["callback"](*map(np.array, operands))
        return [np.array(each, own)[()] for each, own in zip(results, types, strict=True)]

    return routine
