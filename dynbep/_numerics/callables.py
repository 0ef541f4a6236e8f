"""Users' callables: traced by JAX where they allow it, and called on the host where they do not."""

import dis
import functools
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._outcomes import warn
from .arrays import DENSE_LIMIT, Array

Shape = tuple[int, ...]


class _Code:
    """The part of a callable that is compiled in. Equal only if it would compile to the same thing."""

    def __init__(self, skeleton: Any, name: str) -> None:
        self.skeleton = skeleton
        self.name = name
        leaves, structure = jax.tree.flatten(skeleton)
        self.key = (structure, tuple(map(_identity, leaves)), tuple(_captured(leaves, depth=5)))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.key == other.key

    def __reduce__(self) -> tuple[Any, ...]:
        return _Code, (self.skeleton, self.name)

    def __repr__(self) -> str:
        return str(getattr(self.skeleton, "__name__", type(self.skeleton).__name__))


def _identity(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return leaf


def _captured(value: Any, depth: int) -> Iterator[Any]:
    """The numbers that a callable reads from outside itself.

    A script often redefines a global and wraps the same function again. JAX would then reuse the
    code compiled for the old numbers, and answer the old problem.
    """
    if isinstance(value, float | np.floating):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield value.shape, zlib.crc32(value.tobytes())
    elif isinstance(value, jax.Array):
        yield id(value) if isinstance(value, jax.core.Tracer) else zlib.crc32(np.asarray(value).tobytes())
    elif depth > 0 and not isinstance(value, type | types.ModuleType):
        if isinstance(value, types.FunctionType):
            children = _variables_read(value)
            yield from (child for child in children if isinstance(child, int | np.integer | str))
        elif isinstance(value, types.MethodType):
            children = [value.__self__, value.__func__]
        elif isinstance(value, functools.partial):
            children = [value.func, value.args, value.keywords]
        elif isinstance(value, list | tuple):
            children = list(value)
        else:
            children = list((value if isinstance(value, dict) else getattr(value, "__dict__", {})).values())
        for child in children:
            yield from _captured(child, depth - 1)


def _variables_read(function: types.FunctionType) -> list[Any]:
    if (function.__module__ or "").partition(".")[0] in ("jax", "numpy", "scipy", "equinox", "dynbep"):
        return []
    read: dict[str, None] = {}
    written = set()
    codes = [function.__code__]
    for code in codes:
        codes.extend(constant for constant in code.co_consts if isinstance(constant, types.CodeType))
        for instruction in dis.get_instructions(code):
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
                read[instruction.argval] = None
            elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
                written.add(instruction.argval)
    visible = dict(function.__globals__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            visible[name] = cell.cell_contents
        except ValueError:  # a cell that is not assigned yet
            continue
    return [visible[name] for name in read if name in visible and name not in written]


class UserFunction(eqx.Module):
    """A callable whose arrays, if it is a pytree, stay data rather than compiled-in constants."""

    arrays: Any
    code: _Code = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        if not callable(function):
            raise TypeError(f"`{name}` must be a function, but got {type(function).__name__}.")
        self.arrays, skeleton = eqx.partition(function, eqx.is_array)
        self.code = _Code(skeleton, name)

    @property
    def function(self) -> Callable[..., Any]:
        return eqx.combine(self.arrays, self.code.skeleton)

    def __call__(self, *args: Array, shape: Shape = ()) -> Array:
        """The value at `args`, which must have the given shape."""
        if not self.traceable(*map(jnp.shape, args)):
            return _on_host(self, args, shape)
        return self._shaped(jnp.asarray(self.function(*map(jnp.asarray, args)), dtype=float), shape)

    def traceable(self, *shapes: Shape) -> bool:
        if (self.code, shapes) not in _TRACEABLE:
            _TRACEABLE[self.code, shapes] = self._try_to_trace(shapes)
        return _TRACEABLE[self.code, shapes]

    @property
    def runs_on_host(self) -> bool:
        """Whether a call so far has needed the host."""
        return any(code == self.code and not traced for (code, _), traced in _TRACEABLE.items())

    def _try_to_trace(self, shapes: tuple[Shape, ...]) -> bool:
        try:
            jax.eval_shape(
                lambda *args: jnp.asarray(self.function(*args)),
                *(jax.ShapeDtypeStruct(shape, float) for shape in shapes),
            )
        except Exception:  # NumPy code meets a tracer in many ways; a real fault shows again below
            try:
                with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
                    np.asarray(self.function(*(np.ones(shape)[()] for shape in shapes)), dtype=float)
            except Exception as error:
                raise ValueError(
                    f"`{self.code.name}` fails on arguments of shape {', '.join(map(str, shapes))}: {error}"
                ) from error
            warn(
                f"`{self.code.name}` cannot be traced by JAX, so it runs through a slow host callback and is "
                "differentiated by finite differences. Write it with jax.numpy to compile it."
            )
            return False
        return True

    def _shaped(self, value: Array, shape: Shape) -> Array:
        if value.shape != shape and not value.size == np.prod(shape) == 1:
            wanted = f"an array of shape {shape}" if shape else "a number"
            raise ValueError(f"`{self.code.name}` must return {wanted}, but returned shape {value.shape}.")
        return value.reshape(shape)


_TRACEABLE: dict[tuple[_Code, tuple[Shape, ...]], bool] = {}


def _on_host(user: UserFunction, args: tuple[Array, ...], shape: Shape) -> Array:
    shapes = [jnp.shape(arg) for arg in args]
    ends = np.cumsum([int(np.prod(each)) for each in shapes])[:-1]
    function = user.function

    def of_flat(flat: np.ndarray) -> np.ndarray:
        pieces = (piece.reshape(each)[()] for piece, each in zip(np.split(flat, ends), shapes, strict=True))
        with np.errstate(all="ignore"):
            return user._shaped(np.asarray(function(*pieces), dtype=float), shape)

    flat = jnp.concatenate([jnp.ravel(jnp.asarray(arg, dtype=float)) for arg in args])
    with jax.ensure_compile_time_eval():
        of_flat(np.ones(flat.size))  # a wrong shape is reported here, not from inside compiled code
    return _differentiable(of_flat, shape)(flat)


def host_call(function: Callable[..., np.ndarray], shape: Shape, *args: Array) -> Array:
    return jax.pure_callback(
        lambda *values: function(*map(np.array, values)),
        jax.ShapeDtypeStruct(shape, float),
        *args,
        vmap_method="sequential",
    )


def _differentiable(function: Callable[[np.ndarray], np.ndarray], shape: Shape) -> Callable[[Array], Array]:
    @jax.custom_jvp
    def call(x: Array) -> Array:
        return host_call(function, shape, x)

    def jacobian(x: np.ndarray) -> np.ndarray:
        units = (np.eye(1, x.size, index)[0] for index in range(x.size))
        return np.stack([_difference(function, x, unit) for unit in units], axis=-1)

    @call.defjvp
    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (x,), (dx,) = primals, tangents
        if shape and x.size > DENSE_LIMIT:
            return call(x), host_call(functools.partial(_difference, function), shape, x, dx)
        return call(x), _differentiable(jacobian, (*shape, x.size))(x) @ dx

    return call


def _difference(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, along: np.ndarray) -> np.ndarray:
    """A directional derivative of fourth order; one-sided at the edge of the function's domain."""
    size = np.abs(along).max()
    if size == 0:
        return np.zeros_like(function(x))
    h = 2.0 ** np.round(np.log2(5e-4 * max(1.0, np.abs(x[along != 0]).max()) / size))

    def at(multiple: float) -> np.ndarray:
        return function(x + multiple * h * along)

    central = (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * h)
    if np.isfinite(central).all():
        return central
    forward = (at(1e-4) - at(0)) / (1e-4 * h)
    return forward if np.isfinite(forward).all() else (at(0) - at(-1e-4)) / (1e-4 * h)
