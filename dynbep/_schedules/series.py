"""The exact behaviour of a formula as n → ∞, from a few terms of its asymptotic expansion.

A term is c·exp(k·n)·n^a·(log n)^b·(log log n)^d, with the order (k, a, b, d). Orders compare as
tuples do. Keeping several terms lets differences such as sqrt(n+1) − sqrt(n) come out right.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

from .formula import Tree, nodes_of

Order = tuple[float, ...]
CONSTANT: Order = (0.0, 0.0, 0.0, 0.0)
_N: Order = (0.0, 1.0, 0.0, 0.0)
_LOG: Order = (0.0, 0.0, 1.0, 0.0)
_LOG_LOG: Order = (0.0, 0.0, 0.0, 1.0)
_EXACT: Order = (-math.inf, 0.0, 0.0, 0.0)
_KEPT = 5
# Orders that agree in this many significant digits are one.
_DIGITS = 11
# Terms that add up to less than this share of the largest have cancelled.
_CANCELLED = 1e-14


class Unknown(Exception):
    """The formula has no expansion in these terms."""


@functools.lru_cache(maxsize=4096)
def _plus(first: Order, second: Order, times: float = 1.0) -> Order:
    def add(a: float, b: float) -> float:
        # So that n^0.1·n^0.2/n^0.3 is the constant that its author meant. A rate that is merely tiny stays.
        return 0.0 if math.isfinite(a) and abs(a + b) <= 10.0**-_DIGITS * abs(a) else a + b

    return tuple(add(a, times * b) for a, b in zip(first, second, strict=True))


@functools.lru_cache(maxsize=4096)
def _rounded(order: Order) -> Order:
    return tuple(float(f"{each:.{_DIGITS}g}") + 0.0 for each in order)


@dataclass(frozen=True)
class Series:
    """Terms from the largest down, and the order of what is left out."""

    terms: tuple[tuple[Order, float], ...]
    error: Order = _EXACT

    @classmethod
    def of(cls, terms: Iterable[tuple[Order, float]], error: Order = _EXACT) -> "Series":
        groups: dict[Order, list[tuple[Order, float]]] = {}
        for order, coefficient in terms:
            groups.setdefault(_rounded(order), []).append((order, coefficient))
        kept = []
        for key in sorted(groups, reverse=True):
            total = math.fsum(coefficient for _, coefficient in groups[key])
            if not math.isfinite(total):
                raise Unknown
            if key > _rounded(error) and abs(total) > _CANCELLED * max(abs(each) for _, each in groups[key]):
                kept.append((groups[key][0][0], total))
        return cls(tuple(kept[:_KEPT]), kept[_KEPT][0] if len(kept) > _KEPT else error)

    @property
    def leading(self) -> tuple[Order, float]:
        """The largest term. That of the zero series has the coefficient 0."""
        if self.terms:
            return _rounded(self.terms[0][0]), self.terms[0][1]
        if self.error != _EXACT:
            raise Unknown
        return _EXACT, 0.0

    @property
    def _size(self) -> Order:
        return self.terms[0][0] if self.terms else self.error

    def __add__(self, other: "Series") -> "Series":
        return Series.of(self.terms + other.terms, max(self.error, other.error))

    def __mul__(self, other: "Series") -> "Series":
        products = ((_plus(a, b), c * d) for a, c in self.terms for b, d in other.terms)
        error = max(_plus(self.error, other._size), _plus(other.error, self._size))
        return Series.of(products, _EXACT if error[0] == -math.inf else error)

    def __neg__(self) -> "Series":
        return self * _constant(-1.0)

    def taylor(self, coefficients: Iterable[float]) -> "Series":
        """Σ cⱼ·selfʲ, for a series that tends to zero."""
        total = _constant(0.0)
        power = _constant(1.0)
        for coefficient in coefficients:
            if power._size == _EXACT:
                break
            total = total + power * _constant(coefficient)
            power = power * self
        return total + Series((), power._size)

    def factored(self) -> tuple[Order, float, "Series"]:
        """The order, c and u in self = c·(term of that order)·(1 + u)."""
        if not self.terms:
            raise Unknown
        order, coefficient = self.terms[0]
        inverse = Series(((_plus(CONSTANT, order, -1), 1 / coefficient),))
        return order, coefficient, Series(self.terms[1:], self.error) * inverse

    def power(self, exponent: float) -> "Series":
        order, coefficient, rest = self.factored()
        if coefficient < 0 and not exponent.is_integer():
            raise Unknown
        binomials = (math.prod((exponent - i) / (i + 1) for i in range(j)) for j in range(_KEPT))
        return Series(((_plus(CONSTANT, order, exponent), coefficient**exponent),)) * rest.taylor(binomials)

    def log(self) -> "Series":
        (k, a, b, d), coefficient, rest = self.factored()
        if coefficient <= 0 or d != 0:
            raise Unknown
        large = Series.of([(_N, k), (_LOG, a), (_LOG_LOG, b), (CONSTANT, math.log(coefficient))])
        return large + rest.taylor([0.0, *((-1) ** (j + 1) / j for j in range(1, _KEPT))])

    def exp(self) -> "Series":
        large = {_rounded(order): each for order, each in self.terms if _rounded(order) >= CONSTANT}
        if self.error >= CONSTANT or not set(large) <= {_N, _LOG, _LOG_LOG, CONSTANT}:
            raise Unknown
        order = (large.get(_N, 0.0), large.get(_LOG, 0.0), large.get(_LOG_LOG, 0.0), 0.0)
        small = Series(self.terms[len(large) :], self.error)
        factor = Series(((order, math.exp(large.get(CONSTANT, 0.0))),))
        return factor * small.taylor(1 / math.factorial(j) for j in range(_KEPT))

    def wave(self, quarters: int) -> "Series":
        """sin(self + quarters·π/2), for a series with a finite limit."""
        if self._size > CONSTANT or self.error >= CONSTANT:
            raise Unknown
        limit = sum(each for order, each in self.terms if _rounded(order) == CONSTANT)
        slopes = [math.sin(limit), math.cos(limit), -math.sin(limit), -math.cos(limit)]
        small = self + _constant(-limit)
        return small.taylor(slopes[(j + quarters) % 4] / math.factorial(j) for j in range(_KEPT))


def _constant(value: float) -> Series:
    return Series.of([(CONSTANT, value)])


def expand(tree: Tree) -> Series:
    """Raises `Unknown` for callables, oscillations, and growth outside the scale of `Order`."""
    if any(node[0] == "call" for node in nodes_of(tree)):
        raise Unknown
    return _known(tree)


def _known(tree: Tree) -> Series:
    if (found := _remembered(tree)) is None:
        raise Unknown
    return found


# The hypotheses of a method are made of the same few schedules, so most parts come up many times.
@functools.lru_cache(maxsize=4096)
def _remembered(tree: Tree) -> Series | None:
    try:
        return _expand(tree)
    except (Unknown, OverflowError, ZeroDivisionError):
        return None


def has_expansion(tree: Tree) -> bool:
    try:
        expand(tree)
    except Unknown:
        return False
    return True


def as_power_law(tree: Tree) -> str | None:
    """The formula as c*n^a, if it is exactly that."""
    if any(node[0] in ("min", "max", "abs") for node in nodes_of(tree)):  # those expand for large n only
        return None
    try:
        found = expand(tree)
    except Unknown:
        return None
    (k, a, b, d), coefficient = found.leading if found.terms else (CONSTANT, 0.0)
    if len(found.terms) > 1 or found.error != _EXACT or k or b or d:
        return None
    return f"{coefficient:.6g}" + (f"*n^{a:.6g}" if a else "")


def _expand(tree: Tree) -> Series:
    kind = tree[0]
    if kind == "number":
        return _constant(float(tree[1]))
    if kind == "name" and tree[1] in ("n", "t"):
        return Series.of([(_N, 1.0), (CONSTANT, -1.0 if tree[1] == "t" else 0.0)])
    if kind in ("name", "call", "tanh"):
        raise Unknown
    operands = list(map(_known, tree[1:]))
    return _of_one(kind, *operands) if len(operands) == 1 else _of_two(kind, *operands)


def _of_one(kind: str, series: Series) -> Series:
    if kind in ("sin", "cos"):
        return series.wave(quarters=int(kind == "cos"))
    if kind == "abs":
        return series if series.leading[1] >= 0 else -series
    if kind == "sqrt":
        return series.power(0.5)
    return {"neg": Series.__neg__, "log": Series.log, "exp": Series.exp}[kind](series)


def _of_two(kind: str, first: Series, second: Series) -> Series:
    if kind == "^":
        fixed = second.error == _EXACT and all(order == CONSTANT for order, _ in second.terms)
        return first.power(second.leading[1]) if fixed else (second * first.log()).exp()
    if kind in ("min", "max"):
        return first if ((first + -second).leading[1] >= 0) == (kind == "max") else second
    if kind in "+-":
        return first + (second if kind == "+" else -second)
    return first * (second if kind == "*" else second.power(-1.0))
