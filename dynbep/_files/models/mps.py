"""The MPS format, free or fixed, with the usual sections for a sense and a quadratic objective."""

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..suggestions import did_you_mean
from .choices import Readings, some
from .listing import SENSE_WORDS, UNSIGNED_NUMBER, Listing

_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_DATA = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", *_QUADRATIC)
_REFUSED = {
    **dict.fromkeys(("SOS", "SETS"), "special ordered sets, which are not convex"),
    **dict.fromkeys(("LAZYCONS", "USERCUTS", "DELAYEDROWS", "MODELCUTS"), "rows for an integer search"),
    **dict.fromkeys(("GENCONS", "PWLOBJ", "PWLNAM", "PWLCON"), "general or piecewise linear terms"),
    "QCMATRIX": "a quadratic constraint",
    "CSECTION": "a cone",
    "INDICATORS": "indicator constraints, which are not convex",
}
_SECTIONS = ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME", *_DATA, "ENDATA", *_REFUSED)
_BOUNDS_WITH_VALUE = ("UP", "LO", "FX", "LI", "UI", "SC", "SI")
_BOUNDS_WITHOUT = ("FR", "MI", "PL", "BV")
# The six fields of the fixed format, and the columns between them. A number may run into the space beside it.
_FIELDS = (slice(1, 3), slice(4, 12), slice(14, 22), slice(22, 39), slice(39, 47), slice(47, 72))
_GAPS = (slice(0, 1), slice(3, 4), slice(12, 14), slice(22, 23), slice(38, 39), slice(47, 48))
_NUMBER = re.compile(rf"[+-]?(?:{UNSIGNED_NUMBER.replace('eE', 'eEdD')}|inf|infinity)", re.IGNORECASE)


class _Value(NamedTuple):
    """An entry of RHS, RANGES or BOUNDS. Each section may hold several vectors, told apart by name."""

    line: int
    vector: str
    name: str
    # The type of a bound.
    kind: str
    value: float


class _BadLine(ValueError):
    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")
        self.line = line


def parse_mps(text: str, readings: Readings) -> Listing:
    try:
        parser = _MpsParser(str.split).read(text)
    except _BadLine as free:
        # In the fixed format a name may hold blanks, and only the columns tell the fields apart.
        try:
            parser = _MpsParser(_fixed_fields).read(text)
        except _BadLine as fixed:
            raise (fixed if fixed.line > free.line else free) from None
    return parser.finish(readings)


def _number(word: str) -> float:
    """Fortran's 1D-3 is a number. 1,5 and 1.O are not, although C's `strtod` reads both as 1."""
    if not _NUMBER.fullmatch(word):
        raise ValueError(f"{word!r:.40} is not a number")
    return float(word.replace("D", "e").replace("d", "e"))


def _fixed_fields(line: str) -> list[str]:
    if any(line[gap].strip() for gap in _GAPS):
        raise ValueError("its fields are not in the columns of the fixed format, as those above are")
    return [word for field in _FIELDS if (word := line[field].strip())]


class _MpsParser:
    def __init__(self, split: Callable[[str], list[str]]) -> None:
        self.split = split
        self.listing = Listing(is_mps=True)
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.values: dict[str, list[_Value]] = {"RHS": [], "RANGES": [], "BOUNDS": []}
        self.section = "NAME"
        self.line = 0
        self.objective_name: str | None = None
        self.in_integers = False
        # By column, the rows in which it has entries.
        self.entered: dict[int, set[int]] = {}

    def read(self, text: str) -> "_MpsParser":
        for self.line, line in enumerate(text.split("\n"), 1):
            if line.strip() and line[0] != "*":
                try:
                    self._read_line(line)
                except ValueError as error:
                    raise _BadLine(self.line, error) from None
        if self.section != "ENDATA":
            raise ValueError("it has no line ENDATA, so it is cut short or is not an MPS file")
        return self

    def _read_line(self, line: str) -> None:
        words = line.split()
        if self._is_header(line, words):
            self._begin(words[0].upper(), words[1:])
        elif self.section == "ENDATA" or words[0] == "*":
            pass
        elif self.section in _REFUSED:
            raise ValueError(f"the section {self.section} holds {_REFUSED[self.section]}")
        elif self.section not in _DATA:
            self._preamble(words)
        elif len(words) == 1:
            raise ValueError(f"{words[0]!r:.40} is not a section, and not a whole line of {self.section}")
        elif self.section == "ROWS":
            self._row(self.split(line))
        elif self.section == "COLUMNS":
            self._column(words if "'MARKER'" in line.upper() else self.split(line))
        elif self.section == "BOUNDS":
            self._bound(self.split(line))
        elif self.section in _QUADRATIC:
            self._quadratic(self.split(line))
        else:
            self._side(self.split(line))

    def _is_header(self, line: str, words: list[str]) -> bool:
        """A row, a column or a vector may be named like a section, as RHS usually is."""
        if words[0].upper() not in _SECTIONS:
            return False
        if len(words) == 1 or self.section not in _DATA:
            return True
        return not any(map(_NUMBER.fullmatch, words[1:])) or (
            words[0] == "CSECTION" and not line[0].isspace()
        )

    def _begin(self, section: str, rest: list[str]) -> None:
        if self.section == "ENDATA" and section != "ENDATA":
            raise ValueError(f"the section {section} comes after ENDATA. Remove it, or that ENDATA")
        if section == "QSECTION" and rest and self._row_index(rest[0]) != self._objective():
            section = "QCMATRIX"
        if section in _QUADRATIC:
            if self.listing.quadratic:
                raise ValueError(f"{section} is a second quadratic objective")
            self.listing.quadratic_section = section
        self.section = section
        if rest and section.startswith("OBJ"):
            self._preamble(rest)

    def _preamble(self, words: list[str]) -> None:
        """The sense and the objective's name. Other text above ROWS is a title."""
        sense = SENSE_WORDS.get(words[-1].lower())
        if self.section == "OBJNAME":
            self.objective_name = " ".join(words)
        elif sense and len(words) == 1 and self.listing.sense in (None, sense):
            self.listing.sense = sense
        elif self.section != "NAME" or (sense and len(words) <= 2):
            raise ValueError(
                f"{' '.join(words)!r:.40} gives no single sense. Write OBJSENSE, then MAX or MIN"
            )

    def _row_index(self, name: str) -> int:
        if name not in self.rows:
            raise ValueError(f"the row {name!r:.40} is not in ROWS. {did_you_mean(name, self.rows)}".strip())
        return self.rows[name]

    def _objective(self) -> int | None:
        if self.objective_name is not None:
            return self._row_index(self.objective_name)
        return self.kinds.index("N") if "N" in self.kinds else None

    def _row(self, words: list[str]) -> None:
        kind, name, *rest = words
        if kind.upper() not in ("N", "L", "G", "E") or (rest and rest[0][0] != "$"):
            raise ValueError(f"a row is N, L, G or E and a name, but this is {' '.join(words)!r:.60}")
        if name in self.rows:
            raise ValueError(f"two rows are named {name!r:.40}")
        self.rows[name] = self.listing.add_row(name)
        self.kinds.append(kind.upper())

    def _without_comment(self, words: list[str]) -> list[str]:
        """A dollar sign starts a comment in the place of a name."""
        for k, word in enumerate(words[2:], 2):
            if word[0] == "$" and word not in self.rows and word not in self.listing.columns:
                return words[:k]
        return words

    def _pairs(self, words: list[str]) -> Iterator[tuple[str, float]]:
        if not words or len(words) % 2:
            raise ValueError(f"names and numbers do not come in pairs in {' '.join(words)!r:.60}")
        return zip(words[::2], map(_number, words[1::2]), strict=True)

    def _column(self, words: list[str]) -> None:
        if "'MARKER'" in map(str.upper, words[:-1]):
            if words[-1].upper() not in ("'INTORG'", "'INTEND'"):
                raise ValueError(f"the marker {words[-1]} is neither 'INTORG' nor 'INTEND'")
            self.in_integers = words[-1].upper() == "'INTORG'"
            return
        column = self.listing.column(words[0])
        if self.in_integers:
            self.listing.discrete.add(column)
        entered = self.entered.setdefault(column, set())
        for name, value in self._pairs(self._without_comment(words)[1:]):
            row = self._row_index(name)
            if row in entered:
                raise ValueError(f"the column {words[0]!r:.40} has a second entry in the row {name!r:.40}")
            entered.add(row)
            self.listing.add_entry(row, column, value)

    def _side(self, words: list[str]) -> None:
        words = self._without_comment(words)
        vector = words.pop(0) if len(words) % 2 else ""
        for name, value in self._pairs(words):
            row = self._row_index(name)
            if self.section == "RANGES" and self.kinds[row] == "N":
                raise ValueError(f"the free row {name!r:.40} has a range")
            self.values[self.section].append(_Value(self.line, vector, name, "", value))

    def _bound(self, words: list[str]) -> None:
        kind, *rest = self._without_comment(words)
        kind = kind.upper()
        if kind not in (*_BOUNDS_WITH_VALUE, *_BOUNDS_WITHOUT):
            raise ValueError(f"{kind!r:.40} is not a type of bound. Use UP, LO, FX, FR, MI or PL")
        # The vector's name may be left out, and a type that needs no value may have one.
        ends_in_value = len(rest) > 1 and _NUMBER.fullmatch(rest[-1]) and rest[-1] not in self.listing.columns
        has_value = (kind in _BOUNDS_WITH_VALUE and kind != "SC") or len(rest) == 3 or ends_in_value
        value = _number(rest.pop()) if has_value and rest else math.nan
        if len(rest) not in (1, 2):
            raise ValueError(
                f"a bound is a type, a vector, a column and a value, but this is {' '.join(words)!r:.60}"
            )
        self.values["BOUNDS"].append(_Value(self.line, "".join(rest[:-1]), rest[-1], kind, value))

    def _quadratic(self, words: list[str]) -> None:
        for name, value in self._pairs(self._without_comment(words)[1:]):
            place = self.listing.known_column(words[0], self.line), self.listing.known_column(name, self.line)
            if place in self.listing.quadratic:
                raise ValueError(f"{self.section} has a second entry for {words[0]!r:.40} and {name!r:.40}")
            self.listing.quadratic[place] = value

    def finish(self, readings: Readings) -> Listing:
        listing = self.listing
        listing.objective = self._objective()
        used = {section: _in_use(section, values, readings) for section, values in self.values.items()}
        sides = _by_name("RHS", used["RHS"])
        ranges = _by_name("RANGES", used["RANGES"])
        for row, (name, kind) in enumerate(zip(listing.row_names, self.kinds, strict=True)):
            side = sides.get(name, 0.0)
            if kind == "N":
                listing.constants[row] = side
            else:
                listing.row_lower[row], listing.row_upper[row] = _interval(kind, side, ranges.get(name))
        for bound in used["BOUNDS"]:
            _set_bound(listing, bound)
        return listing


def _in_use(section: str, values: list[_Value], readings: Readings) -> list[_Value]:
    """Some tools read only a section's first vector, and others all. Vectors that overlap are surely alternatives."""
    vectors = list(dict.fromkeys(each.vector for each in values if each.vector))
    if len(vectors) < 2:
        return values
    choice = readings.told.vectors
    if choice is None:
        places = {(each.name, each.kind) for each in values}
        choice = "all" if len(places) == len(values) else "first"
        taken = "All were read" if choice == "all" else f"Only {vectors[0]} was read"
        readings.doubt(f"{section} holds several vectors ({some(vectors)}). {taken}", "vectors")
    return [each for each in values if choice == "all" or each.vector in (vectors[0], "")]


def _by_name(section: str, values: list[_Value]) -> dict[str, float]:
    found: dict[str, float] = {}
    for each in values:
        if found.setdefault(each.name, each.value) != each.value:
            raise _BadLine(each.line, f"{section} has a second value for the row {each.name!r:.40}")
    return found


def _interval(kind: str, side: float, span: float | None) -> tuple[float, float]:
    if span is None:
        span = 0.0 if kind == "E" else math.inf
    reaches_down = kind == "L" or (kind == "E" and span < 0)
    if math.isinf(span):  # the side may be infinite too
        return (-math.inf, side) if reaches_down else (side, math.inf)
    return (side - abs(span), side) if reaches_down else (side, side + abs(span))


def _set_bound(listing: Listing, bound: _Value) -> None:
    column = listing.known_column(bound.name, bound.line)
    lower = {"LO": bound.value, "FX": bound.value, "FR": -math.inf, "MI": -math.inf}.get(bound.kind)
    upper = {"UP": bound.value, "FX": bound.value, "FR": math.inf, "PL": math.inf}.get(bound.kind)
    if lower is None and upper is None:
        listing.discrete.add(column)
    for side, given, value in (("lower", listing.lower, lower), ("upper", listing.upper, upper)):
        if value is not None and given.setdefault(column, value) != value:
            raise _BadLine(bound.line, f"the column {bound.name!r:.40} has a second {side} bound")
