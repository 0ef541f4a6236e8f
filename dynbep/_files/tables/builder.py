"""Calling the class that each table names, with the table's other keys as arguments."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ... import sets
from ..._base.arguments import as_positive
from ..._problems.problems import Problem
from ..disk import MAX_SIDE
from ..toml_text import MAX_NESTING
from .keys import Located, WrongSize, check_keys, join
from .kinds import FAMILIES, PROBLEMS, kind_of
from .sizes import check_declared_size, sizes_agree
from .values import Values

_SIZES = ("dim", "order", "shape")


class Builder:
    def __init__(self, values: Values) -> None:
        self.values = values

    def problem(self, table: Any, where: str) -> Problem:
        if not isinstance(table, dict):
            raise Located(f"`{where}` must be a table with a `bifunction` and perhaps a `domain`.")
        guess = "split_problem" if "first" in table or "second" in table else "bilevel_problem"
        guess = "equilibrium_problem" if where or "bifunction" in table else guess
        table = {"kind": guess, **table}
        extra = [] if where else ["format", "methods", "until"]
        return self._construct(
            PROBLEMS[kind_of(table, PROBLEMS, where)], table, where, extra, is_problem=True
        )

    def part(self, family: str, table: Any, where: str) -> Any:
        if where.count(".") > MAX_NESTING:
            raise Located(f"`{where[:60]}…` nests more than {MAX_NESTING} levels deep, which is the limit.")
        if isinstance(table, list) and family != "set":
            table = {"kind": "sum", "terms": table}
        if not isinstance(table, dict):
            raise Located(f"`{where}` must be a table that describes a {family}, with a `kind`.")
        cls = FAMILIES[family][kind_of(table, FAMILIES[family], where)]
        extra = [] if family == "set" else ["weight"]
        if cls in (None, sets.Product, sets.Intersection):
            made = self._combine(family, cls, table, where, extra)
        else:
            made = self._construct(cls, table, where, extra)
        if made.dim is not None and made.dim > MAX_SIDE:
            raise Located(f"`{where}` has {made.dim:,} unknowns, and the limit is {MAX_SIDE:,}.")
        if "weight" not in table:
            return made
        weight = self.values.read("weight", table["weight"], f"{where}.weight")
        return _located(where, lambda: as_positive(weight, "weight") * made, lambda: np.isscalar(weight))

    def _combine(self, family: str, cls: Any, table: dict[str, Any], where: str, extra: list[str]) -> Any:
        """A product, an intersection, or without a class a sum."""
        key = "terms" if cls is None else "sets"
        check_keys(table, ["kind", key, *extra], [key], where)
        if not isinstance(table[key], list) or not table[key]:
            raise Located(f"`{where}.{key}` must be a list of one or more tables.")
        members = [self.part(family, each, f"{where}.{key}[{k}]") for k, each in enumerate(table[key])]
        dims = [each.dim for each in members if each.dim is not None]
        if cls is sets.Product and sum(dims) > MAX_SIDE:
            raise Located(f"`{where}` has {sum(dims):,} unknowns, and the limit is {MAX_SIDE:,}.")
        sizes_fit = len(dims) == len(members) if cls is sets.Product else len(set(dims)) <= 1
        return _located(where, lambda: sum(members) if cls is None else cls(*members), lambda: sizes_fit)

    def _construct(
        self, cls: Any, table: dict[str, Any], where: str, extra: list[str], is_problem: bool = False
    ) -> Any:
        parameters = dict(list(inspect.signature(cls.__init__).parameters.items())[1:])
        required = [name for name, each in parameters.items() if each.default is inspect.Parameter.empty]
        check_keys(table, ["kind", *parameters, *extra], required, where)
        arguments = {}
        for name in parameters.keys() & table.keys():
            value = table[name]
            key = join(where, name)
            if is_problem and name in ("lower", "upper", "bifunction"):
                arguments[name] = self.part("bifunction", value, key)
            elif name in ("first", "second"):
                arguments[name] = self.problem(value, key)
            elif name == "function":
                arguments[name] = self.part("function", value, key)
            elif name == "domain" or (name == "to" and isinstance(value, dict) and "kind" in value):
                arguments[name] = self.part("set", value, key)
            else:
                arguments[name] = self.values.read(name, value, key)
            if name in _SIZES:
                check_declared_size(name, arguments[name], key)
        return _located(where, lambda: cls(**arguments), lambda: sizes_agree(cls, arguments))


def _located(where: str, make: Callable[[], Any], sizes_fit: Callable[[], bool]) -> Any:
    try:
        return make()
    except (ValueError, TypeError) as error:
        kind = Located if sizes_fit() else WrongSize
        raise kind(f"in `{where}`, {error}" if where else str(error)) from None
