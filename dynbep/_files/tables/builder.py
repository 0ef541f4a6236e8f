"""Calling the class that each table names, with the table's other keys as arguments."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ... import sets
from ..._base.arguments import as_positive
from ..._base.outcomes import warn
from ..._problems.problems import Problem
from ..layout import OPTIONS, Layout
from ..toml_text import MAX_NESTING
from .keys import Located, Undecided, WrongSize, check_keys, join
from .kinds import FAMILIES, PROBLEMS, class_of
from .sizes import check_declared_size, check_unknowns, sizes_agree
from .values import Values

T = TypeVar("T")
_SIZES = ("dim", "order", "shape")
# Each file with two readings doubles the work of finding those that fit.
_MOST_GUESSES = 6


def problem_that_fits(folder: Path, document: dict[str, object], layouts: dict[str, Layout]) -> Problem:
    """Where an array's file has two readings and only one fits the sizes of the other data, that one is meant."""
    try:
        return _Builder(folder, layouts).problem(document, "")
    except Undecided as error:
        undecided = error
    key, doubt = undecided.key, undecided.doubt
    # A reading with the right sizes fits even if it fails, since that mistake is the user's to see.
    fitting: list[Problem | Located] = []
    misfits: list[WrongSize] = []
    for value in OPTIONS[doubt.option][: 1 if sum(map(len, layouts.values())) >= _MOST_GUESSES else 2]:
        tried = {**layouts, key: {**layouts.get(key, {}), doubt.option: value}}
        try:
            fitting.append(problem_that_fits(folder, document, tried))
        except Undecided:
            raise
        except WrongSize as error:
            misfits.append(error)
        except Located as error:
            fitting.append(error)
        if fitting and doubt.usual:
            break
    if not fitting:
        raise misfits[0]
    fail_alike = len(fitting) == 2 and isinstance(fitting[0], Located) and str(fitting[0]) == str(fitting[1])
    if not (doubt.usual or misfits or fail_alike):
        raise undecided
    if isinstance(fitting[0], Located):
        raise fitting[0]
    if misfits and doubt.caution:
        warn(f"`{key}`: {doubt.caution}.")
    return fitting[0]


class _Builder(Values):
    def problem(self, table: object, where: str) -> Problem:
        if not isinstance(table, dict):
            raise Located(f"`{where}` must be a table with a `bifunction` and perhaps a `domain`.")
        guess = "split_problem" if "first" in table or "second" in table else "bilevel_problem"
        guess = "equilibrium_problem" if where or "bifunction" in table else guess
        table = {"kind": guess, **table}
        extra = [] if where else ["format", "methods", "until"]
        return self._construct(class_of(table, PROBLEMS, where), table, where, extra)

    def part(self, family: str, table: object, where: str) -> Any:
        if where.count(".") > MAX_NESTING:
            raise Located(f"`{where[:60]}…` nests more than {MAX_NESTING} levels deep, which is the limit.")
        if isinstance(table, list) and family != "set":
            table = {"kind": "sum", "terms": table}
        if not isinstance(table, dict):
            raise Located(f"`{where}` must be a table that describes a {family}, with a `kind`.")
        cls = class_of(table, FAMILIES[family], where)
        extra = [] if family == "set" else ["weight"]
        if cls in (None, sets.Product, sets.Intersection):
            made = self._combine(family, cls, table, where, extra)
        else:
            made = self._construct(cls, table, where, extra)
        check_unknowns(made.dim or 0, where)
        if "weight" not in table:
            return made
        weight = self.read("weight", table["weight"], f"{where}.weight")
        return _located(where, lambda: as_positive(weight, "weight") * made, lambda: np.isscalar(weight))

    def _combine(
        self, family: str, cls: type | None, table: dict[str, object], where: str, extra: list[str]
    ) -> Any:
        """A product, an intersection, or without a class a sum."""
        key = "terms" if cls is None else "sets"
        check_keys(table, ["kind", key, *extra], [key], where)
        if not isinstance(tables := table[key], list) or not tables:
            raise Located(f"`{where}.{key}` must be a list of one or more tables.")
        members = [self.part(family, each, f"{where}.{key}[{k}]") for k, each in enumerate(tables)]
        dims = [each.dim for each in members if each.dim is not None]
        check_unknowns(sum(dims) if cls is sets.Product else 0, where)
        sizes_fit = len(dims) == len(members) if cls is sets.Product else len(set(dims)) <= 1
        return _located(where, lambda: sum(members) if cls is None else cls(*members), lambda: sizes_fit)

    def _construct(self, cls: type[T], table: dict[str, object], where: str, extra: list[str]) -> T:
        parameters = dict(list(inspect.signature(cls.__init__).parameters.items())[1:])
        required = [name for name, each in parameters.items() if each.default is inspect.Parameter.empty]
        check_keys(table, ["kind", *parameters, *extra], required, where)
        arguments = {}
        for name in parameters.keys() & table.keys():
            value = table[name]
            key = join(where, name)
            if cls in PROBLEMS.values() and name in ("lower", "upper", "bifunction"):
                arguments[name] = self.part("bifunction", value, key)
            elif name in ("first", "second"):
                arguments[name] = self.problem(value, key)
            elif name == "function":
                arguments[name] = self.part("function", value, key)
            elif name == "domain" or (name == "to" and isinstance(value, dict) and "kind" in value):
                arguments[name] = self.part("set", value, key)
            else:
                arguments[name] = self.read(name, value, key)
            if name in _SIZES:
                check_declared_size(name, arguments[name], key)
        return _located(where, lambda: cls(**arguments), lambda: sizes_agree(cls, arguments))


def _located(where: str, make: Callable[[], T], sizes_fit: Callable[[], bool]) -> T:
    try:
        return make()
    except (ValueError, TypeError) as error:
        kind = Located if sizes_fit() else WrongSize
        raise kind(f"in `{where}`, {error}" if where else str(error)) from None
