"""The operations that make up most of a trace, each as an expression over NumPy.

A number is a NumPy scalar, whose arithmetic is ten times as quick as an array's and, unlike a float's, never raises.
No array is changed once it is made, so a slice may be a view.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    # The variables that hold its operands, and their shapes and types.
    names: list[str]
    operands: list[Any]
    shape: tuple[int, ...]
    dtype: np.dtype
    settings: dict[str, Any]


def _replaced(array: np.ndarray, index: Any, part: np.ndarray) -> np.ndarray:
    array = array.copy()
    array[index] = part
    return array


def _spread(shape: tuple[int, ...], value: np.ndarray) -> np.ndarray:
    array = np.empty(shape, value.dtype)
    array[...] = value
    return array


NAMESPACE: dict[str, object] = {"np": np, "replaced": _replaced, "spread": _spread}
# 0 and 1 of each type. To look one up is ten times as quick as to convert a truth, or to negate it.
NAMESPACE |= {f"as_{each.__name__}": (each(0), each(1)) for each in (np.bool, np.int32, np.int64, np.float64)}

_INFIX = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "pow": "**", "and": "&", "or": "|", "xor": "^"}
_INFIX |= {"gt": ">", "ge": ">=", "lt": "<", "le": "<=", "eq": "==", "ne": "!=", "shift_left": "<<"}
_UFUNCS = "sqrt cbrt exp exp2 expm1 log log2 log1p floor ceil sign sin cos tan sinh cosh tanh nextafter"
_INVERSES = "asin acos atan asinh acosh atanh"
# Those that work entry by entry, for every type that they take.
_TEMPLATES = {
    **{name: f"{{0}}{symbol}{{1}}" for name, symbol in _INFIX.items()},
    **{name: f"np.{name}({{all}})" for name in _UFUNCS.split()},
    **{name: f"np.arc{name[1:]}({{0}})" for name in _INVERSES.split()},
    "atan2": "np.arctan2({0},{1})",
    "neg": "-{0}",
    "abs": "abs({0})",
    "square": "{0}*{0}",
    "one_minus_square": "(1-{0})*(1+{0})",
    "rsqrt": "1/np.sqrt({0})",
    "logistic": "1/(1+np.exp(-{0}))",
    "is_finite": "np.isfinite({0})",
    "clamp": "np.minimum(np.maximum({1},{0}),{2})",
    "max": "np.maximum({0},{1})",
    "min": "np.minimum({0},{1})",
}
_OF_NUMBERS = {"max": "{0} if {0}>{1} or {0}!={0} else {1}", "min": "{0} if {0}<{1} or {0}!={0} else {1}"}
_OF_NUMBERS |= {"is_finite": "abs({0})<np.inf"}
_OF_TRUTHS = {"add": "{0}|{1}", "add_any": "{0}|{1}"}
_OF_UNSIGNED = {"shift_right_logical": "{0}>>{1}"}
_OF_FLOATS = {"div": "{0}/{1}", "rem": "np.fmod({0},{1})"}
# These broadcast their operands by themselves.
ENTRYWISE = frozenset([*_TEMPLATES, *_OF_FLOATS, "not", "select_n"])

_REDUCERS = {"sum": "add", "prod": "multiply", "max": "maximum", "min": "minimum"}
_REDUCERS |= {"and": "bitwise_and", "or": "bitwise_or"}
# On a short vector, finding the entry is five times as quick as reducing. It finds a NaN first.
_FINDERS = {"max": "argmax", "min": "argmin", "or": "argmax", "and": "argmin"}

Rule = Callable[[Operation], str | None]
_RULES: dict[str, Rule] = {}


def expression_for(primitive: str, operation: Operation) -> str | None:
    """None if there is none for these types and settings."""
    if primitive in _RULES:
        return _RULES[primitive](operation)
    kind = operation.dtype.kind
    template = (
        (not operation.shape and _OF_NUMBERS.get(primitive))
        or (kind == "b" and _OF_TRUTHS.get(primitive))
        or (kind == "u" and _OF_UNSIGNED.get(primitive))
        or (kind == "f" and _OF_FLOATS.get(primitive))
        or _TEMPLATES.get(primitive)
    )
    if template is None:
        return None
    text = template.format(*operation.names, all=",".join(operation.names))
    # NumPy would promote a power of mixed types, and a product may ask for another type.
    is_mixed = primitive in ("pow", "mul") and any(
        each.dtype != operation.dtype for each in operation.operands
    )
    return _cast(f"({text})", operation) if is_mixed else text


def _rule(*primitives: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        _RULES.update(dict.fromkeys(primitives, rule))
        return rule

    return register


@_rule("bitcast_convert_type")
def _reinterpreted(it: Operation) -> str | None:
    return f"{it.names[0]}.view({_type(it.dtype)})" if it.operands[0].shape == it.shape else None


def _type(dtype: np.dtype) -> str:
    return f"np.{dtype.name}"


def _cast(text: str, to: Operation) -> str:
    return f"{text}.astype({_type(to.dtype)})" if to.shape else f"{_type(to.dtype)}({text})"


@_rule("stop_gradient", "copy", "nondifferentiable", "xla_metadata_value", "device_put", "real", "conj")
def _same(it: Operation) -> str:
    return it.names[0]


@_rule("not")
def _negated(it: Operation) -> str:
    return f"as_bool[not {it.names[0]}]" if it.dtype == bool and not it.shape else f"~{it.names[0]}"


@_rule("convert_element_type")
def _converted(it: Operation) -> str | None:
    before = it.operands[0].dtype
    if before.kind == "f" and it.dtype.kind in "iu":
        return None
    if before.kind == "b" and f"as_{it.dtype}" in NAMESPACE and not it.shape:
        return f"as_{it.dtype}[1 if {it.names[0]} else 0]"
    return it.names[0] if before == it.dtype else _cast(it.names[0], it)


@_rule("integer_pow")
def _power(it: Operation) -> str:
    return f"{it.names[0]}**{it.settings['y']}"


@_rule("select_n")
def _selected(it: Operation) -> str:
    which, *cases = it.names
    if it.operands[0].dtype != bool or len(cases) != 2:
        return f"np.choose({which},({','.join(cases)},),mode='clip')"
    if not it.operands[0].shape and all(each.shape == it.shape for each in it.operands[1:]):
        return f"{cases[1]} if {which} else {cases[0]}"
    return f"np.where({which},{cases[1]},{cases[0]})"


def _reduction(kind: str) -> Rule:
    def rule(it: Operation) -> str | None:
        (x,), (operand,), axes = it.names, it.operands, tuple(map(int, it.settings["axes"]))
        if not axes:
            return x
        if not operand.size and kind in ("max", "min"):
            return None
        if operand.size and operand.ndim == 1 and kind in _FINDERS and (kind[0] == "m" or it.dtype == bool):
            return f"{x}[{x}.{_FINDERS[kind]}()]"
        return f"np.{_REDUCERS[kind]}.reduce({x},{axes},{_type(it.dtype)})"

    return rule


def _accumulation(kind: str) -> Rule:
    def rule(it: Operation) -> str:
        axis = it.settings["axis"]
        order = f"[{':,' * axis}::-1]" if it.settings["reverse"] else ""
        return f"np.{_REDUCERS[kind]}.accumulate({it.names[0]}{order},{axis},{_type(it.dtype)}){order}"

    return rule


def _position(finder: str) -> Rule:
    def rule(it: Operation) -> str:
        text = f"{it.names[0]}.{finder}({it.settings['axes'][0]})"
        return text if it.dtype == np.intp else _cast(text, it)

    return rule


_RULES |= {f"reduce_{kind}": _reduction(kind) for kind in _REDUCERS}
_RULES |= {f"cum{kind}": _accumulation(kind) for kind in ("sum", "prod", "max", "min")}
_RULES |= {finder: _position(finder) for finder in ("argmax", "argmin")}


@_rule("dot_general")
def _product(it: Operation) -> str | None:
    (left, right), (batch, _) = it.settings["dimension_numbers"]
    a, b = it.operands
    if batch or len(left) != 1 or max(a.ndim, b.ndim) > 2 or not a.dtype == b.dtype == it.dtype:
        return None
    return f"{it.names[0]}{'.T' * (left[0] != a.ndim - 1)}.dot({it.names[1]}{'.T' * (right[0] != 0)})"


def with_axes(it: Operation) -> tuple[str, tuple[int, ...]] | None:
    """The operand of `broadcast_in_dim` as NumPy can broadcast it, and its shape then."""
    kept = [*it.settings["broadcast_dimensions"]]
    if kept != sorted(kept):
        return None
    axes = range(kept[0] if kept else len(it.shape), len(it.shape))
    sizes = iter(it.operands[0].shape)
    shape = tuple(next(sizes) if axis in kept else 1 for axis in axes)
    index = ",".join(":" if axis in kept else "None" for axis in axes)
    return it.names[0] if len(axes) == len(kept) else f"{it.names[0]}[{index}]", shape


@_rule("broadcast_in_dim")
def _broadcast(it: Operation) -> str | None:
    if (aligned := with_axes(it)) is None:
        return None
    text, shape = aligned
    missing = len(it.shape) - len(shape)
    if (1,) * missing + shape == it.shape:
        return f"{text}[{'None,' * missing}]" if missing else text
    return f"spread({it.shape},{text})"


@_rule("reshape", "squeeze")
def _reshaped(it: Operation) -> str:
    (x,), (operand,) = it.names, it.operands
    if "new_sizes" in it.settings and it.settings["dimensions"] is not None:
        x = f"{x}.transpose({_numbers(it.settings['dimensions'])})"
    if operand.shape == it.shape:
        return x
    if not operand.shape:
        return f"{x}[{'None,' * len(it.shape)}]"
    if operand.shape == (1, *it.shape):
        return f"{x}[0]"
    return f"{x}.reshape({it.shape})" if it.shape else f"{x}[{','.join('0' * operand.ndim)}]"


def _numbers(values: Any) -> tuple[int, ...]:
    return tuple(map(int, values))


@_rule("transpose")
def _transposed(it: Operation) -> str:
    return f"{it.names[0]}.transpose({_numbers(it.settings['permutation'])})"


@_rule("rev")
def _reversed(it: Operation) -> str:
    return f"np.flip({it.names[0]},{_numbers(it.settings['dimensions'])})"


@_rule("tile")
def _tiled(it: Operation) -> str:
    return f"np.tile({it.names[0]},{_numbers(it.settings['reps'])})"


@_rule("iota")
def _counted(it: Operation) -> str:
    return f"np.indices({it.shape},{_type(it.dtype)})[{it.settings['dimension']}]"


@_rule("concatenate")
def _joined(it: Operation) -> str:
    return f"np.concatenate(({','.join(it.names)},),{it.settings['dimension']})"


@_rule("stack")
def _stacked(it: Operation) -> str:
    parts, axis = ",".join(it.names), it.settings["axis"]
    return f"np.stack(({parts},),{axis})" if axis else f"np.array(({parts},))"


@_rule("slice")
def _sliced(it: Operation) -> str:
    own = it.settings
    ranges = zip(
        own["start_indices"], own["limit_indices"], own["strides"] or [1] * len(it.shape), strict=True
    )
    return f"{it.names[0]}[{','.join(f'{a}:{b}:{step}' for a, b, step in ranges) or '()'}]"


def _window(starts: list[str], sizes: tuple[int, ...], whole: tuple[int, ...]) -> str:
    """XLA moves a window that would stick out. `i` is free, since no variable has that name."""
    return ",".join(
        f"(i:=min(max(int({start}),0),{length - size})):i+{size}" if size < length else ":"
        for start, size, length in zip(starts, sizes, whole, strict=True)
    )


@_rule("dynamic_slice")
def _dynamic_slice(it: Operation) -> str:
    return f"{it.names[0]}[{_window(it.names[1:], it.shape, it.operands[0].shape) or '()'}]"


@_rule("dynamic_update_slice")
def _dynamic_update(it: Operation) -> str:
    whole, part, *starts = it.names
    if it.operands[1].shape == it.shape:
        return part
    return f"replaced({whole},np.s_[{_window(starts, it.operands[1].shape, it.shape)}],{part})"


@_rule("pad")
def _padded(it: Operation) -> str:
    """A negative width cuts entries off, after the others have been added."""
    widths = [(max(low, 0), max(high, 0), gap) for low, high, gap in it.settings["padding_config"]]
    cuts = [(max(-low, 0), max(-high, 0)) for low, high, _ in it.settings["padding_config"]]
    whole = tuple(int(n + sum(cut)) for n, cut in zip(it.shape, cuts, strict=True))
    index = ",".join(f"{low}:{n - high}:{gap + 1}" for (low, high, gap), n in zip(widths, whole, strict=True))
    kept = ",".join(f"{low}:{low + n}" for (low, _), n in zip(cuts, it.shape, strict=True))
    if not it.shape:
        return it.names[0]
    return f"replaced(spread({whole},{it.names[1]}),np.s_[{index}],{it.names[0]})[{kept}]"
