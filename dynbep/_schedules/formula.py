"""Formulas: text to a tree, and a tree to text or to numbers. Nothing here runs the text as code.

A tree is a tuple: ("number", value), ("name", text), ("call", callable, argument), or an operator or
function's name followed by its operands.
"""

import difflib
import functools
import math
import re
from collections.abc import Callable, Collection
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T")
Tree = tuple[Any, ...]

MAX_LENGTH = 1000
MAX_DEPTH = 60

_ONE_ARGUMENT = ("log", "exp", "sqrt", "abs", "sin", "cos", "tanh")
_TWO_ARGUMENTS = ("min", "max")
_LOG_BASES = {"ln": None, "log2": 2.0, "log10": 10.0}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_FUNCTIONS = (*_ONE_ARGUMENT, *_TWO_ARGUMENTS, *_LOG_BASES)
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "·": "*", "×": "*", "⋅": "*", "π": "pi"})
_TOKEN = re.compile(r"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|([A-Za-z_]\w*)|(\*\*|\S))")
_STRENGTH = {"+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "^": 4}


class _Parser:
    """Precedence climbing. Powers bind tightest and to the right, so -n^2 is -(n^2)."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        self.names = names
        self.tokens = list(_TOKEN.finditer(text.translate(_SPELLINGS)))
        self.position = 0

    def peek(self) -> str:
        at_end = self.position == len(self.tokens)
        return "" if at_end else self.tokens[self.position].group().strip().replace("**", "^")

    def take(self, expected: str) -> None:
        if self.peek() != expected:
            raise self.unexpected(f"'{expected}'" if expected else "an operator such as '*'")
        self.position += 1

    def unexpected(self, wanted: str) -> ValueError:
        if not self.peek():
            return ValueError(f"it ends where {wanted} should follow")
        column = self.tokens[self.position].end() - len(self.peek()) + 1
        return ValueError(f"expected {wanted} at column {column}, but found {self.peek()!r}")

    def expression(self, least: int, depth: int) -> Tree:
        tree = self.operand(depth + 1)
        while (operator := self.peek()) in ("+", "-", "*", "/", "^") and _STRENGTH[operator] >= least:
            self.position += 1
            depth += 1
            tree = (operator, tree, self.expression(_STRENGTH[operator] + (operator != "^"), depth))
        return tree

    def operand(self, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            raise ValueError(f"it nests or chains more than {MAX_DEPTH} operations")
        text = self.peek()
        if text in ("-", "+"):
            self.position += 1
            inner = self.expression(_STRENGTH["neg"], depth)
            return inner if text == "+" else ("number", -inner[1]) if inner[0] == "number" else ("neg", inner)
        if text == "(":
            return self.arguments(1, depth)[0]
        if not text or self.tokens[self.position].group(3):
            raise self.unexpected("a number, a name or '('")
        self.position += 1
        if self.tokens[self.position - 1].group(1):
            if not math.isfinite(float(text)):
                raise ValueError(f"the number {text} is too large")
            return ("number", float(text))
        return self.named(text, depth)

    def named(self, name: str, depth: int) -> Tree:
        if name in self.names:
            return ("name", name)
        if name in _CONSTANTS:
            return ("number", _CONSTANTS[name])
        if name in _LOG_BASES:
            log = ("log", *self.arguments(1, depth))
            base = _LOG_BASES[name]
            return log if base is None else ("/", log, ("number", math.log(base)))
        if name in _FUNCTIONS:
            return (name, *self.arguments(2 if name in _TWO_ARGUMENTS else 1, depth))
        known = [*self.names, *_CONSTANTS, *_FUNCTIONS]
        nearest = difflib.get_close_matches(name.lower(), known, n=1)
        advice = f"did you mean {nearest[0]!r}?" if nearest else f"use {', '.join(known)}"
        raise ValueError(f"the name {name!r} is unknown; {advice}")

    def arguments(self, count: int, depth: int) -> list[Tree]:
        trees = []
        for opening in "(,"[:count]:
            self.take(opening)
            trees.append(self.expression(1, depth))
        self.take(")")
        return trees


@functools.lru_cache(maxsize=1024)
def parse(text: str, names: tuple[str, ...]) -> Tree:
    """The tree of a formula that may use these names. A ValueError says what is wrong with it."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it has {len(text)} characters, and the limit is {MAX_LENGTH}")
    parser = _Parser(text.strip(), names)
    tree = parser.expression(1, 0)
    parser.take("")
    return tree


def to_text(tree: Tree, number: Callable[[float], str] = repr, least: int = 0) -> str:
    """Text that parses back to the same tree, unless the tree holds a callable."""
    kind = tree[0]
    if kind == "name":
        return str(tree[1])
    if kind == "call":
        return f"<{repr(tree[1].code).strip('<>')}>({to_text(tree[2], number)})"
    if kind == "number":
        text = number(tree[1]).removesuffix(".0")
        strength = _STRENGTH["neg"] if text.startswith("-") else 9
    elif kind == "neg":
        text = "-" + to_text(tree[1], number, _STRENGTH["^"])
        strength = _STRENGTH["neg"]
    elif kind in _STRENGTH:
        strength = _STRENGTH[kind]
        left = to_text(tree[1], number, strength + (kind == "^"))
        text = left + kind + to_text(tree[2], number, strength + (kind != "^"))
    else:
        return f"{kind}({', '.join(to_text(operand, number) for operand in tree[1:])})"
    return f"({text})" if strength < least else text


_ARRAY_NAMES = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "/": "divide",
    "^": "power",
    "neg": "negative",
    "min": "minimum",
    "max": "maximum",
}


def evaluate(tree: Tree, xp: ModuleType, leaf: Callable[[Tree], T]) -> T:
    """The tree's value in the array library `xp`. `leaf` gives the value of everything but operations."""
    kind: str = tree[0]
    if kind not in _ARRAY_NAMES and kind not in _ONE_ARGUMENT:
        return leaf(tree)
    return getattr(xp, _ARRAY_NAMES.get(kind, kind))(*(evaluate(operand, xp, leaf) for operand in tree[1:]))


def rewrite(tree: Tree, leaf: Callable[[Tree], Tree]) -> Tree:
    """The tree with `leaf` applied to each leaf, and to each call after its argument."""
    if tree[0] == "call":
        return leaf(("call", tree[1], rewrite(tree[2], leaf)))
    if tree[0] in ("number", "name", "slot"):
        return leaf(tree)
    return (tree[0], *(rewrite(operand, leaf) for operand in tree[1:]))


def with_logarithm(tree: Tree) -> Tree:
    """With each n^a as exp(a·log n). That loses some roundings, and all powers then share the costly part."""
    if tree[0] in ("number", "name", "slot", "call"):
        return tree
    operands = tuple(map(with_logarithm, tree[1:]))
    if tree[0] == "^" and operands[0] == ("name", "n"):
        return ("exp", ("*", operands[1], ("log", operands[0])))
    return (tree[0], *operands)


def nodes_of(tree: Tree) -> list[Tree]:
    """Every part of the tree, each after its own parts."""
    operands = tree[2:] if tree[0] == "call" else () if tree[0] in ("number", "name", "slot") else tree[1:]
    return [*(node for operand in operands for node in nodes_of(operand)), tree]


def names_in(tree: Tree) -> set[str]:
    return {node[1] for node in nodes_of(tree) if node[0] == "name"}
