"""The LP format of CPLEX, which Gurobi, HiGHS, PuLP and Pyomo write too."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NoReturn

from .listing import UNSIGNED_NUMBER, Listing
from .lp_tokens import Token, tokens_of

_INFINITY = ("inf", "infinity")
_TURNED = {"<": ">", ">": "<", "=": "="}
# PuLP allows a name such as 2_3, and unlike people it always puts a blank after a coefficient.
_FROM_PULP = re.compile(r"\\\* \S* \*\\\n(?:Minimize|Maximize)\n\S+:")
_LEADING_DIGIT = re.compile(rf"(?<!\S)(?!{UNSIGNED_NUMBER}\s)[0-9][^\s:]*(?=\s)")


@dataclass
class _Terms:
    """Linear terms by column, and a constant."""

    terms: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))
    constant: float = 0.0


def parse_lp(text: str) -> Listing:
    if _FROM_PULP.match(text) and (found := _LEADING_DIGIT.search(text, text.index("\n"))):
        raise ValueError(
            f"the name {found[0]!r:.40} would be read as a coefficient and a name. Rename it, or write MPS"
        )
    return _LpParser(text).read()


def _check_parentheses(names: list[str]) -> None:
    """They are letters of a name, so 2 (x + y) and x(t-1) would each be read as two other variables."""
    opening = next((name for name in names if name.count("(") > name.count(")")), None)
    closing = next((name for name in names if name.count("(") < name.count(")")), None)
    if opening and closing:
        raise ValueError(
            f"{opening!r:.40} and {closing!r:.40} would be read as two variables. "
            "Multiply out the parentheses, and keep signs and blanks out of names"
        )


class _LpParser:
    def __init__(self, text: str) -> None:
        self.tokens = tokens_of(text)
        self.token, self.following = next(self.tokens), next(self.tokens)
        self.listing = Listing(is_mps=False)

    def read(self) -> Listing:
        statements = {"rows": self._row, "bounds": self._bound, "discrete": self._discrete}
        while (header := self.token).section != "end":
            if header.section is None:
                self._expected("a section such as Minimize, Subject To, Bounds or End")
            self._take()
            if header.section in ("min", "max"):
                self._objective(header)
                continue
            while not self._at_section() or (header.section == "discrete" and self._at_column()):
                if header.section == "refused":
                    self._fail(f"the section {header.text} is not part of a linear or quadratic program")
                statements[header.section]()
        self._check_the_rest()
        _check_parentheses(list(self.listing.columns))
        return self.listing

    def _take(self) -> Token:
        taken, self.token, self.following = self.token, self.following, next(self.tokens)
        return taken

    def _accept(self, text: str) -> bool:
        return self.token.text == text and bool(self._take())

    def _fail(self, cause: str) -> NoReturn:
        raise ValueError(f"line {self.token.line}: {cause}")

    def _expected(self, what: str) -> NoReturn:
        if self.token.kind == "nothing":
            raise ValueError("it has no line End, so it is cut short or is not an LP file")
        self._fail(f"{what} is expected, but there is {self.token.text!r:.40}")

    def _check_the_rest(self) -> None:
        """Words may follow End, but no part of a model."""
        self._take()
        while self.token.kind != "nothing":
            if self.token.kind == "comparison" or self.token.section not in (None, "end"):
                self._fail("the model goes on after End")
            self._take()

    def _at_section(self) -> bool:
        """A variable or a row may be named like a section, as `bin` and `end` often are."""
        token = self.token
        following = self.following
        if token.section is None:
            return False
        if token.kind == "label":
            if token.section in ("bounds", "discrete") and following.starts_line:
                self._fail(
                    f"{token.text + ':'!r} could be a section or a row's name. Remove the colon, or rename it"
                )
            return False
        if token.section == "bounds" and token.starts_line and following.kind == "sign":
            return following.starts_line or token.text not in self.listing.columns  # as in Bounds -1 <= x
        goes_on = following.kind in ("comparison", "sign") or following.text.lower() in ("free", "*", "^")
        return following.starts_line or not goes_on

    def _at_column(self) -> bool:
        """In a list of names, nothing else tells a variable from a section. The file's last word is its End."""
        return self.token.text in self.listing.columns and self.following.kind != "nothing"

    def _signs(self) -> float:
        sign = 1.0
        while self.token.kind == "sign":
            sign *= -1 if self._take().text == "-" else 1
        return sign

    def _value(self) -> float:
        sign = self._signs()
        if self.token.kind != "number" and self.token.text.lower() not in _INFINITY:
            self._expected("a number")
        return sign * float(self._take().text)

    def _name(self) -> str:
        if self.token.kind != "name":
            self._expected("a variable")
        return self._take().text

    def _comparison(self) -> str:
        if self.token.kind != "comparison":
            self._expected("a sign or a comparison")
        text = self._take().text
        return "<" if "<" in text else ">" if ">" in text else "="

    def _sum(self, is_objective: bool = False) -> _Terms:
        total = _Terms()
        is_empty = self.token.kind in ("comparison", "label") or (
            self.token.starts_line and self._at_section()
        )
        if not is_empty:
            self._term(total, is_objective)
        while self.token.kind == "sign":
            self._term(total, is_objective)
        return total

    def _term(self, total: _Terms, is_objective: bool, factor: float = 1.0) -> None:
        factor *= self._signs()
        if self.token.text == "[":
            if not is_objective:
                self._fail("it has a quadratic constraint, and only the objective may be quadratic")
            self._bracket(factor)
        elif self.token.kind == "number" or (not total.terms and self._at_infinite_side()):
            factor *= float(self._take().text)
            if self._accept("*") or self._at_variable():
                total.terms[self.listing.column(self._name())] += factor
            else:
                total.constant += factor
        else:
            total.terms[self.listing.column(self._name())] += factor

    def _at_infinite_side(self) -> bool:
        """Whether it is at the inf of `-inf <= x`, and not at a variable of that name."""
        is_infinity = self.token.text.lower() in _INFINITY and self.token.text not in self.listing.columns
        return is_infinity and self.following.kind == "comparison"

    def _at_variable(self) -> bool:
        """After a number, which may be a constant at the end of its section."""
        token = self.token
        following = self.following
        if token.kind != "name" or not self._at_section():
            return token.kind == "name"
        return not token.starts_line and (following.starts_line or following.section is not None)

    def _bracket(self, sign: float) -> None:
        """[ … ] / 2, or the same without the halving."""
        self._take()
        products: list[tuple[int, int, float]] = []
        while not self._accept("]"):
            if products and self.token.kind != "sign":
                self._expected("a sign or ]")
            products.append(self._product())
        divisor = self._value() if self._accept("/") else 1.0
        if divisor not in (1, 2):
            self._fail("only / 2 may follow the quadratic terms")
        quadratic = self.listing.quadratic
        for first, second, factor in products:
            for place in ((first, second), (second, first)):
                quadratic[place] = quadratic.get(place, 0.0) + sign * factor / divisor

    def _product(self) -> tuple[int, int, float]:
        factor = self._signs()
        if self.token.kind == "number":
            factor *= float(self._take().text)
            self._accept("*")
        first = self.listing.column(self._name())
        if self._accept("*"):
            return first, self.listing.column(self._name()), factor
        if not self._accept("^") or self._value() != 2:
            self._fail("each term in [ ] must be a square or a product of two variables")
        return first, first, factor

    def _add_row(self, name: str, total: _Terms, lower: float = -math.inf, upper: float = math.inf) -> int:
        row = self.listing.add_row(name, lower, upper)
        for column, value in total.terms.items():
            self.listing.add_entry(row, column, value)
        return row

    def _objective(self, header: Token) -> None:
        if self.listing.objective is not None or self.token.text.lower() == "multi":
            self._fail(
                "it has several objectives. Write the second as a row >= -inf, and name it with --then"
            )
        name = self._take().text if self.token.kind == "label" else "objective"
        total = self._sum(is_objective=True)
        self.listing.objective = self._add_row(name, total)
        self.listing.constants[self.listing.objective] = total.constant
        self.listing.sense = header.section
        if self.token.section is None:
            self._expected("a sign or the next section")

    def _row(self) -> None:
        """terms ≤ value, value ≤ terms, or value ≤ terms ≤ value."""
        start = self.token
        name = self._take().text if start.kind == "label" else ""
        total = self._sum()
        if start.kind != "label" and not start.starts_line and self.token.line != start.line:
            raise ValueError(f"line {start.line}: the right side of a row must be one number")
        relation = self._comparison()
        if total.terms:
            limits = [(relation, self._value())]
        else:
            limits, total = self._turned_row(relation, total.constant)
        lower, upper = self._interval(limits)
        self._add_row(
            name,
            total,
            lower=-math.inf if lower is None else lower - total.constant,
            upper=math.inf if upper is None else upper - total.constant,
        )

    def _turned_row(self, relation: str, value: float) -> tuple[list[tuple[str, float]], _Terms]:
        """The rest of a row that begins with a number, or has no terms at all."""
        limits = [(_TURNED[relation], value)]
        total = _Terms()
        factor = self._signs()
        is_last = self.following.starts_line or self.following.kind == "label"
        if is_last and (self.token.kind == "number" or self.token.text.lower() in _INFINITY):
            if math.isinf(value):
                self._fail("inf could be a number or a variable here. Rename the variable")
            return [(relation, factor * self._value())], _Terms(constant=value)
        self._term(total, is_objective=False, factor=factor)
        while self.token.kind == "sign" and not self.token.starts_line:
            self._term(total, is_objective=False)
        if self.token.kind == "sign":
            self._fail("a row that begins with a number must be on one line")
        if self.token.kind == "comparison":
            limits.append((self._comparison(), self._value()))
        return limits, total

    def _interval(self, limits: list[tuple[str, float]]) -> tuple[float | None, float | None]:
        lower = [value for relation, value in limits if relation in ">="]
        upper = [value for relation, value in limits if relation in "<="]
        if len(lower) > 1 or len(upper) > 1:
            self._fail("the two comparisons before this point do not give a lower and an upper limit")
        return next(iter(lower), None), next(iter(upper), None)

    def _bound(self) -> None:
        line = self.token.line
        limits = []
        if self.token.kind != "name" or self._at_infinite_side():
            value = self._value()
            limits.append((_TURNED[self._comparison()], value))
        column = self.listing.known_column(self._name(), line)
        if not limits and self.token.text.lower() == "free":
            self._take()
            limits = [(">", -math.inf), ("<", math.inf)]
        elif not limits or self.token.kind == "comparison":
            limits.append((self._comparison(), self._value()))
        # A later bound replaces an earlier one.
        for given, limit in zip(
            (self.listing.lower, self.listing.upper), self._interval(limits), strict=True
        ):
            if limit is not None:
                given[column] = limit

    def _discrete(self) -> None:
        self.listing.discrete.add(self.listing.column(self._name()))
