"""From the equations of a trace to lines of Python. Calls are inlined, and loops and branches become Python's."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from . import expressions, threefry
from .expressions import Operation
from .routines import GIVE_LISTS, ROUTINES
from .source import Script, Source

# The work of an operation on numbers, a view, an operation on arrays and a routine. Each entry adds to the last two.
_NUMBER_WORK = 0.1
_VIEW_WORK = 0.2
_ARRAY_WORK = 0.65
_ROUTINE_WORK = 10.0
_CALL_WORK = dict.fromkeys(["random_fold_in", "random_split", "random_bits"], 100.0)
_ENTRY_WORK = 4e-4
# A routine passes over its entries about this often.
_ROUTINE_PASSES = 5
# A product of matrices does this many multiplications in the time of one entry of any other operation.
_PRODUCT_PACE = 4
_VIEWS = frozenset(["slice", "dynamic_slice", "reshape", "squeeze", "transpose", "rev"])
_NEUTRAL = {"add": 0, "add_any": 0, "mul": 1}
# About how often each passes over its matrix, for each of its rows.
_FACTORISATIONS = {"lu": 0.2, "cholesky": 0.1, "triangular_solve": 0.2, "eigh": 2.0, "svd": 4.0}
_CALLS = frozenset(
    [
        "jit",
        "closed_call",
        "core_call",
        "eval_jaxpr",
        "custom_jvp_call",
        "custom_vjp_call",
        "remat2",
        "checkpoint",
    ]
)


class Untranslatable(Exception):
    pass


class _Shaped(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def translated(trace: ClosedJaxpr) -> Script:
    """Its arguments and results are flat."""
    if not all(isinstance(each.dtype, np.dtype) for each in (*trace.in_avals, *trace.out_avals)):
        raise Untranslatable("a random key")
    translation = _Translation()
    arguments = [translation.source.argument() for _ in trace.in_avals]
    with np.errstate(all="ignore"):
        results = translation.of(trace, arguments)
    try:
        return translation.source.script(arguments, results)
    except SyntaxError as error:  # Python nests twenty loops at most
        raise Untranslatable(str(error)) from error


@functools.cache
def _held_as(dtype: Any) -> np.dtype:
    if str(dtype) == "key<fry>":
        return np.dtype(np.uint64)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        raise Untranslatable(str(dtype))
    return dtype


def _work(primitive: str, it: Operation) -> float:
    if primitive in _VIEWS:
        return _VIEW_WORK
    if not it.shape and not any(each.shape for each in it.operands):
        return _NUMBER_WORK
    size = math.prod(it.shape)
    entries: float = max([size, *(each.size for each in it.operands)])
    if primitive == "dot_general":
        (summed, _), _ = it.settings["dimension_numbers"]
        entries = size * math.prod(it.operands[0].shape[axis] for axis in summed) / _PRODUCT_PACE
    elif primitive in _FACTORISATIONS:
        entries *= min(it.shape) * _FACTORISATIONS[primitive]
    return _ARRAY_WORK + _ENTRY_WORK * entries


class _Translation:
    def __init__(self) -> None:
        self.source = Source(expressions.NAMESPACE)
        # For the result of a broadcast, a smaller array that NumPy would broadcast to it.
        self._unspread: dict[str, tuple[str, _Shaped]] = {}

    def of(self, trace: Any, arguments: Sequence[str]) -> list[str]:
        """Write a trace's lines, and give the variables of its results."""
        jaxpr = getattr(trace, "jaxpr", trace)
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(trace, "consts", ()), strict=True):
            names[variable] = self._constant(value, variable.aval)

        def read(operands: Sequence[Any]) -> list[str]:
            return [
                self._constant(each.val, each.aval) if type(each) is Literal else names[each]
                for each in operands
            ]

        for equation in jaxpr.eqns:
            write = _STRUCTURES.get(equation.primitive.name, _Translation._operation)
            names.update(zip(equation.outvars, write(self, equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def _constant(self, value: Any, type_: Any) -> str:
        if isinstance(value, jax.core.Tracer):
            raise Untranslatable("a traced constant")
        dtype = _held_as(type_.dtype)
        if not isinstance(type_.dtype, np.dtype):
            value = threefry.joined(np.asarray(jax.random.key_data(value)))
        return self.source.constant(np.asarray(value, dtype)[()])

    def _operation(self, equation: Any, names: list[str]) -> list[str]:
        primitive = equation.primitive.name
        if not equation.outvars or equation.effects:
            raise Untranslatable(primitive)
        result = equation.outvars[0].aval
        operands = [each.aval for each in equation.invars]
        if primitive in expressions.ENTRYWISE and result.shape:
            names, operands = self._smaller(names, operands, result.shape)
        if primitive in _NEUTRAL and (other := self._unchanged(primitive, names, operands, result)):
            return [other]
        if primitive in expressions.ENTRYWISE and result.shape and operands[0].dtype != bool:
            names = [
                self._as_array(name) if not each.shape else name
                for name, each in zip(names, operands, strict=True)
            ]
        it = Operation(names, operands, result.shape, _held_as(result.dtype), equation.params)
        size = math.prod(it.shape)
        work = _work(primitive, it)
        text = expressions.expression_for(primitive, it)
        if text is None:
            return self._routine(equation, it, work)
        if text in names:
            return [text]
        name = self.source.let(text, names, work, 0 if primitive in _VIEWS else size)
        if primitive == "broadcast_in_dim" and (aligned := expressions.with_axes(it)) is not None:
            smaller = (
                aligned[0] if aligned[0] in names else self.source.let(aligned[0], names, _NUMBER_WORK, 0)
            )
            self._unspread[name] = smaller, _Shaped(aligned[1], result.dtype)
        return [name]

    def _unchanged(self, primitive: str, names: list[str], operands: list[Any], result: Any) -> str | None:
        """The x of x + 0 or 1·x, which derivatives are full of."""
        for name, other, type_ in zip(names, names[::-1], operands[::-1], strict=True):
            value = self.source.constants.get(name)
            is_neutral = isinstance(value, np.generic) and value == _NEUTRAL[primitive]
            if is_neutral and (type_.shape, type_.dtype) == (result.shape, result.dtype):
                return other
        return None

    def _as_array(self, name: str) -> str:
        """NumPy would convert a number at each operation with an array."""
        return (
            self.source.let(f"np.asarray({name})", [name], _NUMBER_WORK, 0)
            if self.source.is_steady(name)
            else name
        )

    def _smaller(
        self, names: list[str], operands: list[Any], shape: tuple[int, ...]
    ) -> tuple[list[str], list[Any]]:
        """The operands before they were broadcast, if together they still span the shape."""
        if self._unspread.keys().isdisjoint(names):
            return names, operands
        pairs = [self._unspread.get(name) or (name, each) for name, each in zip(names, operands, strict=True)]
        shapes = [each.shape for _, each in pairs]
        if shape not in shapes and np.broadcast_shapes(*shapes) != shape:
            return names, operands
        return [name for name, _ in pairs], [each for _, each in pairs]

    def _routine(self, equation: Any, it: Operation, work: float) -> list[str]:
        primitive = equation.primitive.name
        routine = ROUTINES[primitive](it) if primitive in ROUTINES else None
        if routine is None:
            raise Untranslatable(primitive)
        text = f"{self.source.constant(routine)}({','.join(it.names)})"
        entries = sum(math.prod(each.aval.shape) for each in equation.outvars)
        work = _CALL_WORK.get(primitive, _ROUTINE_WORK) + work * (
            1 if primitive in _FACTORISATIONS else _ROUTINE_PASSES
        )
        # A user's function may raise where it was not meant to be called.
        name = self.source.let(text, it.names, work, entries, may_move=primitive != "pure_callback")
        if primitive not in GIVE_LISTS:
            return [name]
        return self._parts(name, range(len(equation.outvars)))

    def _parts(self, whole: str, indices: Any) -> list[str]:
        return [self.source.let(f"{whole}[{index}]", [whole], _NUMBER_WORK, 0) for index in indices]

    def _split(self, equation: Any, names: list[str]) -> list[str]:
        before = ":," * equation.params["axis"]
        if "sizes" not in equation.params:
            return self._parts(names[0], (f"{before}{k}" for k in range(len(equation.outvars))))
        ends = itertools.pairwise([0, *itertools.accumulate(equation.params["sizes"])])
        return self._parts(names[0], (f"{before}{a}:{b}" for a, b in ends))

    def _call(self, equation: Any, names: list[str]) -> list[str]:
        return self.of(equation.params.get("jaxpr") or equation.params["call_jaxpr"], names)

    def _solve(self, equation: Any, names: list[str]) -> list[str]:
        """Of the functions of a linear solve, only the solver runs. The others are for derivatives."""
        counts = equation.params["const_lengths"]
        first = counts.matvec + counts.vecmat
        return self.of(
            equation.params["jaxprs"].solve, names[first : first + counts.solve] + names[sum(counts) :]
        )

    def _expanded(self, equation: Any, names: list[str]) -> list[str]:
        """From JAX 0.12 on, some operations are defined by the code that they stand for."""
        types = [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars]
        return self.of(
            jax.make_jaxpr(functools.partial(equation.primitive.to_lojax, **equation.params))(*types), names
        )

    def _carried(self, control: str, first: Sequence[str]) -> list[str]:
        carry = [self.source.variable([control]) for _ in first]
        self.source.move(carry, first)
        return carry

    def _while(self, equation: Any, names: list[str]) -> list[str]:
        own = equation.params
        split = own["cond_nconsts"]
        end = split + own["body_nconsts"]
        if own["cond_jaxpr"].out_avals[0].shape:
            raise Untranslatable("a batch of loops")
        control = self.source.variable()
        carry = self._carried(control, names[end:])
        with self.source.block("while True:", control):
            (goes_on,) = self.of(own["cond_jaxpr"], names[:split] + carry)
            self.source.do(f"if not {goes_on}: break", control, [goes_on])
            self.source.move(carry, self.of(own["body_jaxpr"], names[split:end] + carry))
        return carry

    def _scan(self, equation: Any, names: list[str]) -> list[str]:
        source = self.source
        body, length = equation.params["jaxpr"], equation.params["length"]
        # What is scanned has one more axis outside the body than within it.
        carried = sum(a.aval.ndim == b.ndim for a, b in zip(equation.outvars, body.out_avals, strict=True))
        end = sum(a.aval.ndim == b.ndim for a, b in zip(equation.invars, body.in_avals, strict=True))
        if not length:  # its body may index what is empty
            empty = [
                self._constant(np.empty(each.aval.shape), each.aval) for each in equation.outvars[carried:]
            ]
            return names[end - carried : end] + empty
        turn = source.variable()
        carry = self._carried(turn, names[end - carried : end])
        stacks = [source.variable([turn]) for _ in equation.outvars[carried:]]
        for stack, each in zip(stacks, equation.outvars[carried:], strict=True):
            text = f"{stack}=np.empty({each.aval.shape},'{_held_as(each.aval.dtype)}')"
            source.do(text, stack, [], _ARRAY_WORK, each.aval.size)
        order = "[::-1]" if equation.params["reverse"] else ""
        with source.block(f"for {turn} in range({length}){order}:", turn, turns=length):
            rows = [source.let(f"{each}[{turn}]", [each, turn], _NUMBER_WORK, 0) for each in names[end:]]
            results = self.of(body, names[: end - carried] + carry + rows)
            for stack, row in zip(stacks, results[carried:], strict=True):
                source.do(f"{stack}[{turn}]={row}", stack, [row], _ARRAY_WORK)
            source.move(carry, results[:carried])
        return carry + stacks

    def _cond(self, equation: Any, names: list[str]) -> list[str]:
        which, *operands = names
        branches = equation.params["branches"]
        if which in self.source.constants:
            return self.of(branches[self.source.constants[which]], operands)
        control = self.source.variable([which])
        results = [self.source.variable([control]) for _ in equation.outvars]
        for place, branch in enumerate(branches):
            with self.source.block(f"if {which}=={place}:", control):
                self.source.move(results, self.of(branch, operands))
        return results

    def _platform(self, equation: Any, names: list[str]) -> list[str]:
        place = next(
            k for k, each in enumerate(equation.params["platforms"]) if each is None or "cpu" in each
        )
        return [self.source.constant(np.int32(place))]


_STRUCTURES: dict[str, Callable[[_Translation, Any, list[str]], list[str]]] = {
    **dict.fromkeys(_CALLS, _Translation._call),
    "optimization_barrier": lambda self, equation, names: names,
    "split": _Translation._split,
    "unstack": _Translation._split,
    "custom_linear_solve": _Translation._solve,
    "call_hi_primitive": _Translation._expanded,
    "while": _Translation._while,
    "scan": _Translation._scan,
    "cond": _Translation._cond,
    "platform_index": _Translation._platform,
}
