"""Checking users' arrays, and small numerical helpers that every layer shares.

Concrete data is kept as read-only NumPy arrays, so that stating a problem compiles nothing.
Traced data passes through with its shape checked, since its values are not known yet.
"""

import contextlib
import contextvars
import numbers
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import scipy.sparse
from jax.extend.core import get_opaque_trace_state

# NumPy on the host and JAX under a trace: most code here serves both.
Array: TypeAlias = jax.Array | np.ndarray
# A number, which is an array of no dimensions when it is traced. Or either, where a number stands for all entries.
Scalar: TypeAlias = Array | float
# The same for a truth value and a whole number.
Flag: TypeAlias = Array | bool
Count: TypeAlias = Array | int
# What a user may give for an array, before it is checked.
ArrayLike: TypeAlias = jax.Array | npt.ArrayLike
T = TypeVar("T")

EPS = float(np.finfo(float).eps)
# Added to a divisor that may be 0. Its inverse leaves room for a factor.
TINY = 1e-300
# Above this many unknowns, no n × n matrix is formed.
DENSE_LIMIT = 1200

with jax.ensure_compile_time_eval():
    _EAGER = get_opaque_trace_state()
_has_stepped_outside = contextvars.ContextVar("has_stepped_outside", default=False)
# Whether one of the package's public calls is under way.
is_within_call = contextvars.ContextVar("is_within_call", default=False)


def under_transform() -> bool:
    """Whether the caller runs inside `jax.jit`, `jax.vmap` or `jax.grad`."""
    return bool(get_opaque_trace_state() != _EAGER)


def require_64_bits() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError(
            "JAX's 64-bit mode is off, and these problems cannot be solved in 32 bits. Leave `jax_enable_x64` "
            "on, or make this call inside `with jax.enable_x64(True):`."
        )


def is_traced(*trees: Any) -> bool:
    if not (under_transform() or _has_stepped_outside.get()):  # then a short run need not search its problem
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def plain_values(tree: T) -> T | None:
    """The tree with plain numbers for traced ones. They are known under `jax.grad`, but not under `jax.jit`."""
    if not is_traced(tree):
        return tree
    known = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
    if is_traced(known):
        return None
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, known)


@contextlib.contextmanager
def outside_transform() -> Iterator[None]:
    """Within it, work on plain numbers is done at once, as if there were no transformation around."""
    if not under_transform():
        yield
        return
    before = _has_stepped_outside.set(True)
    try:
        with jax.core.eval_context():
            yield
    finally:
        _has_stepped_outside.reset(before)


# The test for a JAX array is slow, and these need none.
_PLAIN_TYPES = (np.ndarray, float, np.float64)


def namespace(*arrays: object) -> Any:
    """`jax.numpy` if any argument is a JAX array, else NumPy."""
    for array in arrays:
        if type(array) not in _PLAIN_TYPES and isinstance(array, jax.Array):
            return jnp
    return np


_SHAPES = {0: "a number", 1: "a vector", 2: "a matrix"}


def as_array(
    value: Any, name: str, ndims: tuple[int, ...] | None = (0, 1), *, infinite: bool = False
) -> Array:
    """`value` as a float array with one of the given ranks, or of any for None, or an error that names it."""
    wanted = "an array" if ndims is None else " or ".join(_SHAPES[ndim] for ndim in ndims)
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if not isinstance(value, np.ndarray | numbers.Number) and _holds_tracers(value):
        array: Array = jnp.asarray(value, dtype=float)
    else:
        array = _concrete(value, name, wanted, infinite)
    if ndims is not None and array.ndim not in ndims:
        raise ValueError(f"`{name}` must be {wanted}, but has shape {array.shape}. Reshape it.")
    if array.size == 0:
        raise ValueError(f"`{name}` is empty. Give it at least one entry.")
    return array


def _holds_tracers(value: Any) -> bool:
    return isinstance(value, jax.Array | list | tuple) and is_traced(value)


def _holds_mask(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_mask(each) for each in value if not isinstance(each, float | int))
    return bool(np.ma.is_masked(value))


def _concrete(value: Any, name: str, wanted: str, infinite: bool) -> np.ndarray:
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


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> Array:
    # The usual cases, several times in each call. A larger whole number may not fit in a float.
    if isinstance(value, float | int) and (0 < value < 1e300 or (or_zero and value == 0)):
        return np.array(value, dtype=float)
    number = as_array(value, name, (0,))
    wanted = f"`{name}` must be {'zero or positive' if or_zero else 'positive'}"
    is_wrong = number < 0 if or_zero else number <= 0
    if is_traced(number):
        return refused_if(is_wrong, number, wanted)
    if is_wrong:
        raise ValueError(f"{wanted}, but is {float(number):g}.")
    return number


def refused_if(is_wrong: Flag, value: T, fault: str) -> T:
    """The check of traced data, which raises once it has numbers. Only a use of the result runs it.

    What our own compiled loops make at each step is not checked, since that would take them out of their kernel.
    """
    return value if is_within_call.get() else eqx.error_if(value, jnp.any(is_wrong), f"dynbep: {fault}.")


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number. Floats such as 1e6 are welcome."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a whole number, but got {value!r:.60}.")
    number = float(value)
    if not number.is_integer() or number < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, but is {value}.")
    return int(number)


def as_point(value: Any, name: str, dim: int | None) -> Array:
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


def require(value: Any, kind: Any, name: str, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be {example}, but got {type(value).__name__}.")


def norm(x: Array) -> jax.Array:
    """The Euclidean norm of `x`, with the gradient 0 rather than NaN at the origin."""
    squared = jnp.sum(x * x)
    zero = squared == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, squared)))


def largest(x: Scalar) -> jax.Array:
    return jnp.max(jnp.abs(x), initial=0.0)


def divide(top: Scalar, bottom: Scalar, fallback: Scalar = 0.0) -> jax.Array:
    """`top / bottom`, or `fallback` where `bottom` is zero, with clean gradients."""
    zero = bottom == 0
    return jnp.where(zero, fallback, top / jnp.where(zero, 1.0, bottom))


def scrambled(n: int, library: Any = jnp) -> Array:
    """A fixed vector with no pattern that data is likely to share. On the host, NumPy spares seven compilations."""
    return library.sin(0.7 + 1.3 * library.arange(1.0, n + 1) ** 1.5)


_REMEMBERED: dict[int, dict[Hashable, Any]] = {}


def remember(owner: object, key: Hashable, compute: Callable[[], T]) -> T:
    """Compute once for as long as the immutable `owner` lives.

    The value is kept beside the module and not in it: as a leaf it would go stale when a
    transformation replaces the module's data.
    """
    if id(owner) not in _REMEMBERED:
        _REMEMBERED[id(owner)] = {}
        weakref.finalize(owner, _REMEMBERED.pop, id(owner), None)
    known = _REMEMBERED[id(owner)]
    if key not in known:
        known[key] = compute()
    return known[key]


def flattened(value: Any) -> Any:
    """An image or a matrix of unknowns as a vector. Anything else is left for the usual checks."""
    try:
        return namespace(value).ravel(value) if np.ndim(value) > 1 and not _holds_mask(value) else value
    except (ValueError, TypeError):
        return value
