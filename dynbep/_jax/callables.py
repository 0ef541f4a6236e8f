"""Users' callables: traced by JAX where they allow it, and called on the host where they do not."""

import copy
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, PyTree
from .._base.outcomes import warn
from . import debugging
from .differences import Shape, differentiable
from .programs import Program, is_repeatable, numbers_in, trace
from .tracing import is_traced

T = TypeVar("T")
# What a callable takes and returns: a number, the unknowns, or the stretch (start, stop) of them.
NUMBER = "number"
POINT = "point"


class _Source:
    """The callable without its arrays. It equals itself alone, since what it reads can change."""

    def __init__(
        self, skeleton: PyTree, name: str, arguments: tuple[Any, ...], result: str, dim: int | None
    ) -> None:
        self.skeleton = skeleton
        self.name = name
        self.arguments = arguments
        self.result = result
        self.dim = dim
        self.warned = False
        self.was_read = False

    def shapes(self, shape: Shape) -> tuple[tuple[Shape, ...], Shape]:
        """Of the arguments and the result, where the unknowns have this shape."""
        shape = shape if self.dim in (None, math.prod(shape)) else (self.dim,)

        def of(kind: Any) -> Shape:
            if kind in (NUMBER, POINT):
                return () if kind == NUMBER else shape
            if not (count := len(range(math.prod(shape))[slice(*kind)])):
                raise ValueError(
                    f"`split` is {kind[0]}, which leaves no v in dimension {math.prod(shape)}. Lower it."
                )
            return (count,)

        return tuple(map(of, self.arguments)), of(self.result)

    def __getstate__(self) -> dict[str, object]:
        import cloudpickle  # a lambda crosses a process pool by value

        return {**vars(self), "skeleton": cloudpickle.dumps(self.skeleton)}

    def __setstate__(self, state: dict[str, object]) -> None:
        import cloudpickle

        vars(self).update(state, skeleton=cloudpickle.loads(state["skeleton"]))

    def __deepcopy__(self, _: object) -> "_Source":
        return self

    def __repr__(self) -> str:
        return str(getattr(self.skeleton, "__name__", type(self.skeleton).__name__))


class _Code:
    """A callable as it was read for one shape. Equal only if it would compile to the same thing."""

    def __init__(
        self, source: _Source, shape: Shape, program: Program | None, function: Callable[..., object]
    ) -> None:
        self.source = source
        self.shape = shape
        self.program = program
        self.function = function
        # Host code is called afresh each time, so there its identity is enough.
        arrays = tuple(map(id, jax.tree.leaves(function))) if program is None else None
        self.key = program, arrays, source.shapes(shape)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.key == other.key

    def __reduce__(self) -> tuple[object, ...]:
        return _read_again, (self.source, eqx.filter(self.function, eqx.is_array), self.shape)

    def __repr__(self) -> str:
        return repr(self.source)


def _read_again(source: _Source, arrays: PyTree, shape: Shape) -> _Code:
    return _read(source, arrays, shape)[0]


class _Untraceable(Exception):
    """The user's own code raised on a tracer. Any other error in tracing is ours, and is not caught."""


def _can_stand_for(found: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """A flat array may stand for a shaped one, and an array of one entry for a number."""
    is_unambiguous = len(found) < 2 or not wanted
    return found == wanted or (math.prod(found) == math.prod(wanted) and is_unambiguous)


def _read(source: _Source, arrays: PyTree, shape: Shape) -> tuple[_Code, tuple[Array, ...]]:
    function = eqx.combine(arrays, source.skeleton)
    shapes, result = source.shapes(shape)

    def flat(*args: Array) -> Array:
        shaped = [jnp.reshape(each, own) for each, own in zip(args, shapes, strict=True)]
        try:
            return jnp.asarray(function(*shaped), dtype=float)
        except Exception as error:  # NumPy code meets a tracer in many ways; a real fault shows again below
            raise _Untraceable from error

    def read() -> tuple[Program, tuple[Array, ...]]:
        return trace(flat, *(own and (math.prod(own),) for own in shapes))

    def drawn(program: Program, numbers: tuple[Array, ...]) -> Hashable:
        return numbers_in(program.jaxpr, numbers)

    program: Program | None
    try:
        program, numbers = read()
        found = cast(Any, program.jaxpr.outvars[0].aval).shape
    except _Untraceable:
        program = None
        numbers = ()
        found = _shape_on_host(source, function, shapes)
    if not _can_stand_for(found, result):
        wanted = f"an array of shape {result}" if result else "a number"
        raise ValueError(f"`{source.name}` must return {wanted}, but returned shape {found}.")
    if program is None and not source.warned:
        source.warned = True
        warn(
            f"`{source.name}` cannot be traced by JAX, so it runs through a slow host callback and is "
            "differentiated by finite differences. Write it with jax.numpy to compile it."
        )
    if program is not None and not source.was_read and not is_traced(numbers):
        source.was_read = True
        if not is_repeatable(drawn(program, numbers), lambda: drawn(*read())):
            warn(
                f"`{source.name}` computes something else each time that it is read, as it would with NumPy's "
                "random numbers. It is compiled once, so a whole run would use the same draw. Draw them beforehand."
            )
    return _Code(source, shape, program, function), numbers


def _shape_on_host(source: _Source, function: Callable[..., object], shapes: tuple[Shape, ...]) -> Shape:
    if not any(shapes):
        return ()  # a schedule may be a table, which is read only at the times of its run
    failure = None
    for value in (1.0, 0.0):
        try:
            with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
                return np.asarray(function(*(np.full(own, value)[()] for own in shapes)), dtype=float).shape
        except Exception as error:
            failure = failure or error
    raise ValueError(
        f"`{source.name}` fails on arguments of shape {', '.join(map(str, shapes))}: {failure}"
    ) from failure


class UserFunction(eqx.Module):
    """A user's callable. It takes and returns flat vectors, whatever shape the user's code sees.

    `refreshed` reads it anew for each public call. Its numbers are then data, and its code is its trace.
    """

    numbers: PyTree
    code: Any = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., object],
        name: str,
        arguments: tuple[Any, ...],
        result: str,
        dim: int | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"`{name}` must be a function, but got {type(function).__name__}.")
        self.numbers, skeleton = eqx.partition(function, eqx.is_array)
        self.code = _Source(skeleton, name, arguments, result, dim)

    @property
    def function(self) -> Callable[..., object]:
        return (
            self.code.function
            if isinstance(self.code, _Code)
            else eqx.combine(self.numbers, self.code.skeleton)
        )

    @property
    def runs_on_host(self) -> bool:
        """Known once it has been read."""
        return isinstance(self.code, _Code) and self.code.program is None

    def read(self, shape: Shape) -> "UserFunction":
        if isinstance(self.code, _Code):
            return self
        result = copy.copy(self)
        code, numbers = _read(self.code, self.numbers, shape)
        vars(result).update(code=code, numbers=numbers)
        return result

    def __call__(self, *args: Array) -> Array:
        args = tuple(jnp.asarray(each, dtype=float) for each in args)
        if isinstance(self.code, _Source):
            pieces = [
                each.size for each, kind in zip(args, self.code.arguments, strict=True) if kind != NUMBER
            ]
            return self.read((pieces[0] if POINT in self.code.arguments else sum(pieces),))(*args)
        shapes, result = self.code.source.shapes(self.code.shape)
        result = result and (math.prod(result),)
        if self.code.program is not None:
            if debugging.switches_on():  # JAX does not look inside a program, so the code itself is run too
                self.code.function(*map(jnp.reshape, args, shapes))
            return self.code.program(self.numbers, *args).reshape(result)
        function = self.code.function
        ends = np.cumsum([each.size for each in args])[:-1]

        def of_flat(flat: np.ndarray) -> np.ndarray:
            pieces = (
                np.array(piece).reshape(own)[()]
                for piece, own in zip(np.split(flat, ends), shapes, strict=True)
            )
            with np.errstate(all="ignore"):
                # A copy, since the callable may fill and return the same array each time.
                return np.array(np.ma.filled(np.ma.asarray(function(*pieces), dtype=float), np.nan)).reshape(
                    result
                )

        return differentiable(of_flat, result)(jnp.concatenate([jnp.ravel(each) for each in args]))


def _is_callable(node: object) -> bool:
    return isinstance(node, UserFunction)


def callables_in(tree: object) -> list[UserFunction]:
    return [leaf for leaf in jax.tree.leaves(tree, is_leaf=_is_callable) if _is_callable(leaf)]


def refreshed(tree: T, shape: Shape) -> T:
    """The tree with each callable read as it computes now, for unknowns of this shape."""
    if all(isinstance(each.code, _Code) for each in callables_in(tree)):
        return tree
    return jax.tree.map(
        lambda node: node.read(shape) if _is_callable(node) else node, tree, is_leaf=_is_callable
    )
