"""A record as compiled code takes it: a hashable part, which keys that code, and a list of arrays."""

from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from .._base.arrays import Array, PyTree

T = TypeVar("T")
Data: TypeAlias = list[Array]
# The shape and the kind of number of each array.
Types: TypeAlias = tuple[tuple[tuple[int, ...], np.dtype], ...]


class Frozen(NamedTuple, Generic[T]):
    """Flattening the record once spares every later call that work."""

    structure: PyTree
    # Its leaves, with None for each one that is data.
    fixed: tuple[object, ...]

    def thaw(self, data: Data) -> T:
        values = iter(data)
        return self.structure.unflatten([next(values) if leaf is None else leaf for leaf in self.fixed])


def freeze(record: T) -> tuple[Frozen[T], Data]:
    leaves, structure = jax.tree.flatten(record)
    moving = [isinstance(leaf, np.ndarray | float | np.generic | jax.Array) for leaf in leaves]
    fixed = tuple(None if flag else leaf for leaf, flag in zip(leaves, moving, strict=True))
    # A Python float and a NumPy one would otherwise compile separately.
    data: PyTree = [
        np.float64(leaf) if type(leaf) is float else leaf
        for leaf, flag in zip(leaves, moving, strict=True)
        if flag
    ]
    return Frozen(structure=structure, fixed=fixed), data


def types_of(data: Data) -> Types:
    """All of the data that a trace depends on, as the key of a cache."""
    return tuple([(leaf.shape, leaf.dtype) for leaf in data])


def stand_ins(types: Types) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in types]
