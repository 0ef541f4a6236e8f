"""Whether a class's arguments have sizes that go together, and are within the limits."""

import math

import numpy as np

from ... import bifunctions
from ..disk import MAX_SIDE
from .keys import Located

# Each argument's axes. Within one table, the axes with the same letter have the same length.
_AXES = {
    **dict.fromkeys(("M", "P", "Q"), "nn"),
    **dict.fromkeys(("A", "matrix"), "mn"),
    **dict.fromkeys(("q", "c", "lower", "upper", "center", "normal", "to", "start"), "n"),
    **dict.fromkeys(("bifunction", "domain", "first"), "n"),
    **dict.fromkeys(("b", "labels", "weights", "second"), "m"),
    **dict.fromkeys(("radius", "offset", "total", "delta", "dim", "order"), ""),
    "A_ub": "un",
    "b_ub": "u",
    "A_eq": "en",
    "b_eq": "e",
}
_SADDLE_AXES = {"M": "mn", "a": "m", "b": "n"}
MATRICES = tuple(name for name, axes in _AXES.items() if len(axes) == 2)


def sizes_agree(cls: type, arguments: dict[str, object]) -> bool:
    """A single number fits any size."""
    axes_of = _SADDLE_AXES if cls is bifunctions.BilinearSaddle else _AXES
    lengths: dict[str, int] = {}
    for name in arguments.keys() & axes_of.keys():
        shape = _shape(arguments[name])
        axes = axes_of[name]
        if len(shape) not in (0, len(axes)):
            return False
        if any(lengths.setdefault(axis, length) != length for axis, length in zip(axes, shape, strict=False)):
            return False
    return True


def _shape(value: object) -> tuple[int, ...]:
    if hasattr(value, "dim"):
        return () if value.dim is None else (value.dim,)
    return np.array(value, dtype=object).shape if isinstance(value, list) else getattr(value, "shape", ())


def check_declared_size(name: str, value: object, key: str) -> None:
    """Before anything of that size is made."""
    sides = [side for side in np.ravel(np.array(value, dtype=object)) if isinstance(side, int | float)]
    check_unknowns(math.prod(sides * (2 if name == "order" else 1)), key)


def check_unknowns(count: float, key: str) -> None:
    if count > MAX_SIDE:
        raise Located(f"`{key}` asks for {count:,} unknowns, and the limit is {MAX_SIDE:,}.")
