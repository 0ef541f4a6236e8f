"""Checking users' arguments.

Concrete data is kept as read-only NumPy arrays, so that stating a problem compiles nothing.
Traced data passes through with its shape checked, since its values are not known yet.
"""

import contextvars
import numbers
from collections.abc import Callable
from types import UnionType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .arrays import Array, Flag, Scalar, namespace

T = TypeVar("T")
# Whether one of the package's public calls is under way.
is_within_call = contextvars.ContextVar("is_within_call", default=False)


def require_64_bits() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError(
            "JAX's 64-bit mode is off, and these problems cannot be solved in 32 bits. Leave `jax_enable_x64` "
            "on, or make this call inside `with jax.enable_x64(True):`."
        )


_SHAPES = {0: "a number", 1: "a vector", 2: "a matrix"}


def as_array(
    value: Any, name: str, ndims: tuple[int, ...] | None = (0, 1), *, infinite: bool = False
) -> Array:
    """`value` as a float array with one of the given ranks, or of any for None, or an error that names it."""
    wanted = "an array" if ndims is None else " or ".join(_SHAPES[ndim] for ndim in ndims)
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, jax.Array | list | tuple) and holds_tracers(value):
        array: Array = jnp.asarray(value, dtype=float)
    else:
        array = _concrete(value, name, wanted, infinite)
    if ndims is not None and array.ndim not in ndims:
        raise ValueError(f"`{name}` must be {wanted}, but has shape {array.shape}. Reshape it.")
    if array.size == 0:
        raise ValueError(f"`{name}` is empty. Give it at least one entry.")
    return array


def holds_tracers(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _holds_mask(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_mask(each) for each in value if not isinstance(each, float | int))
    return bool(np.ma.is_masked(value))


def _concrete(value: object, name: str, wanted: str, infinite: bool) -> np.ndarray:
    if _holds_mask(value):
        raise ValueError(
            f"`{name}` has masked entries, which are missing values. Fill them in, or leave them out."
        )
    try:
        raw = np.asarray(value)
    except ValueError:
        raise ValueError(f"`{name}` must be {wanted}, but its rows differ in length.") from None
    if raw.dtype.kind not in "iufb" and not (
        raw.dtype == object and all(isinstance(entry, numbers.Real) for entry in raw.flat)
    ):
        found = "complex numbers" if raw.dtype.kind == "c" else f"{value!r:.60}"
        raise TypeError(f"`{name}` must be {wanted} of real values, but got {found}.")
    array = np.array(raw, dtype=float)
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        where = f" at index {', '.join(map(str, np.argwhere(bad)[0]))}" if array.ndim else ""
        found = "NaN" if np.isnan(array[bad][0]) else "an infinite value"
        raise ValueError(f"`{name}` holds {found}{where}. Replace it with a finite number.")
    array.flags.writeable = False
    return array


def as_positive(value: object, name: str, *, or_zero: bool = False) -> Array:
    # The usual cases, several times in each call. A larger whole number may not fit in a float.
    if isinstance(value, float | int) and (0 < value < 1e300 or (or_zero and value == 0)):
        return np.array(value, dtype=float)
    number = as_array(value, name, (0,))
    wanted = f"`{name}` must be {'zero or positive' if or_zero else 'positive'}"
    is_wrong = number < 0 if or_zero else number <= 0
    return refused_if(is_wrong, number, wanted, lambda: f", but is {float(number):g}")


def as_number(value: Scalar) -> Scalar:
    """A Python float, unless it is traced."""
    return value if isinstance(value, jax.core.Tracer) else float(value)


def as_plain(value: T, name: str) -> T:
    """For what fixes the shape or the code of a run."""
    if not isinstance(value, int | float) and holds_tracers(value):
        raise TypeError(f"`{name}` cannot be traced. Give plain numbers.")
    return value


def refused_if(is_wrong: Flag, value: T, fault: str, detail: Callable[[], str] = str) -> T:
    """The one check for plain and traced data. A `detail` follows the `fault` where the numbers are known.

    Traced data raises once it has numbers, and only a use of the result runs that. What our own compiled loops make
    at each step is not checked, since that would take them out of their kernel.
    """
    if isinstance(is_wrong, jax.core.Tracer):
        return value if is_within_call.get() else eqx.error_if(value, jnp.any(is_wrong), f"dynbep: {fault}.")
    if np.any(is_wrong):
        raise ValueError(f"{fault}{detail()}.")
    return value


def as_count(value: object, name: str, least: int = 1) -> int:
    """A whole number. Floats such as 1e6 are welcome."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not holds_tracers(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a whole number, but got {value!r:.60}.")
    number = float(value)
    if not number.is_integer() or number < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, but is {value}.")
    return int(number)


def as_point(value: object, name: str, dim: int | None) -> Array:
    """A vector of `dim` entries. A scalar broadcasts."""
    require_64_bits()
    point = as_array(value, name)
    if point.ndim == 0:
        return namespace(point).full(dim or 1, point)
    if dim is not None and len(point) != dim:
        raise ValueError(f"`{name}` has {len(point)} entries, but the dimension is {dim}. Give it {dim}.")
    return point


def length_of(array: Array) -> int | None:
    """The dimension that a vector fixes. A scalar fixes none."""
    return array.shape[0] if array.ndim else None


def common_dim(**dims: int | None) -> int | None:
    """The dimension on which the named arguments agree."""
    known = [(name, dim) for name, dim in dims.items() if dim is not None]
    for name, dim in known[1:]:
        if dim != known[0][1]:
            raise ValueError(
                f"`{name}` has dimension {dim}, but `{known[0][0]}` has {known[0][1]}. Make the shapes agree."
            )
    return known[0][1] if known else None


def require(value: object, kind: type | UnionType | tuple[type, ...], name: str, example: str) -> None:
    if not isinstance(value, kind):
        found = type(value).__name__
        if isinstance(value, type):
            found = f"the class {value.__name__} itself. Write {value.__name__}(...)"
        raise TypeError(f"`{name}` must be {example}, but got {found}.")


def flattened(value: Any) -> Any:
    """An image or a matrix of unknowns as a vector. Anything else is left for the usual checks."""
    try:
        return namespace(value).ravel(value) if np.ndim(value) > 1 and not _holds_mask(value) else value
    except (ValueError, TypeError):
        return value
