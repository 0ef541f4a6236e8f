"""Objects that print as the call that makes them, such as Box(0, 1)."""

import inspect

import equinox as eqx
import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._base.arrays import Array, Scalar
from .._jax.callables import UserFunction
from .._jax.tracing import is_traced
from .._linalg.host_matrices import to_dense
from .._linalg.linear import LinearMap

# An array with more entries than this is shown by its shape.
_MOST_ENTRIES = 16


def _number(value: Scalar) -> str:
    """All the digits that are needed to make the same object again."""
    return repr(float(value)).removesuffix(".0")


def _nested(array: np.ndarray) -> str:
    return _number(array) if array.ndim == 0 else f"[{', '.join(map(_nested, array))}]"


def _array(value: LinearMap | Array | np.generic) -> str:
    shape = "×".join(map(str, value.shape))
    if is_traced(value):
        return f"<traced {shape or 'number'}>"
    entries = value.host() if isinstance(value, LinearMap) else np.asarray(value)
    if isinstance(entries, LinearOperator):
        return f"<{shape} linear operator>"
    if np.prod(value.shape) <= _MOST_ENTRIES:
        return _nested(to_dense(entries))
    is_sparse = not isinstance(entries, np.ndarray)
    kind = {1: "vector", 2: "matrix"}.get(len(value.shape), "array")
    return f"<vector of {shape}>" if kind == "vector" else f"<{shape} {'sparse ' * is_sparse}{kind}>"


def written(value: object) -> str:
    """An argument as a person would type it. What is too large for that is described, in angle brackets."""
    if isinstance(value, LinearMap | np.ndarray | np.generic | jax.Array):
        return _array(value)
    if isinstance(value, float):
        return _number(value)
    if isinstance(value, UserFunction):
        return getattr(value.function, "__name__", f"<{type(value.function).__name__}>")
    if isinstance(value, list | tuple):
        if len(value) > _MOST_ENTRIES:
            return f"<{len(value)} items>"
        items = ", ".join(map(written, value))
        return f"[{items}]" if isinstance(value, list) else f"({items}{',' * (len(value) == 1)})"
    return repr(value)


def call(name: str, *values: object, **named: object) -> str:
    return f"{name}({', '.join([*map(written, values), *(f'{key}={written(each)}' for key, each in named.items())])})"


class Written(eqx.Module):
    """Its repr is read off its constructor. An argument is the attribute of its name, unless `_arguments` has it."""

    def _arguments(self) -> dict[str, object]:
        return {}

    def __repr__(self) -> str:
        parameters = list(inspect.signature(type(self).__init__).parameters.values())[1:]
        try:
            known = vars(self) | {"dim": getattr(self, "dim", None)} | self._arguments()
        except jax.errors.JAXTypeError:  # its arguments are worked out from numbers that are not known yet
            return f"<traced {type(self).__name__}>"
        if not all(each.name in known for each in parameters):
            return super().__repr__()  # a user's subclass, which keeps its data under other names
        given = [each for each in parameters if written(known[each.name]) != written(each.default)]
        # Options go by name. Data go by position, with any defaults before them.
        options = [
            each for each in given if each.kind is each.KEYWORD_ONLY or isinstance(each.default, bool | None)
        ]
        data = [each for each in given if each not in options]
        values: list[object] = []
        for each in parameters[: parameters.index(data[-1]) + 1] if data else ():
            value = known[each.name]
            values += (
                value if isinstance(value, list | tuple) and each.kind is each.VAR_POSITIONAL else [value]
            )
        return call(type(self).__name__, *values, **{each.name: known[each.name] for each in options})
