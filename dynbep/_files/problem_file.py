"""Problem files: TOML that names classes and their arguments. Reading one runs no code."""

import inspect
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .. import bifunctions, functions, sets
from .._numerics.arrays import as_positive
from .._problems.problems import BilevelProblem, EquilibriumProblem, Problem, SplitProblem
from .array_files import CONTAINERS, read_array
from .disk import MAX_SIDE
from .layout import OPTIONS, Layout, TwoReadings
from .linear_models import ENDINGS, LinearModel, read_model
from .numerals import to_number
from .suggestions import plain, suggest
from .toml_text import MAX_NESTING, parse_document

# Each table with two readings doubles the work of finding those that fit.
_MOST_GUESSES = 6
# A reading that fails like this has the right sizes, and the mistake is the user's to see.
_NOT_OF_SIZE = re.compile("domain is empty|eigenvalue|positive")

_PROBLEMS = {
    "bilevel_problem": BilevelProblem,
    "equilibrium_problem": EquilibriumProblem,
    "split_problem": SplitProblem,
}
_FAMILIES: dict[str, dict[str, Any]] = {
    "set": {
        "reals": sets.Reals,
        "box": sets.Box,
        "ball": sets.Ball,
        "halfspace": sets.Halfspace,
        "hyperplane": sets.Hyperplane,
        "simplex": sets.Simplex,
        "polyhedron": sets.Polyhedron,
        "l1_ball": sets.L1Ball,
        "second_order_cone": sets.SecondOrderCone,
        "semidefinite_cone": sets.SemidefiniteCone,
        "product": sets.Product,
        "intersection": sets.Intersection,
    },
    "function": {
        "quadratic": functions.Quadratic,
        "least_squares": functions.LeastSquares,
        "squared_distance": functions.SquaredDistance,
        "distance": functions.Distance,
        "l1_norm": functions.L1Norm,
        "entropy": functions.Entropy,
        "total_variation": functions.TotalVariation,
        "nuclear_norm": functions.NuclearNorm,
        "group_norm": functions.GroupNorm,
        "max_affine": functions.MaxAffine,
        "huber": functions.Huber,
        "logistic": functions.Logistic,
        "hinge": functions.Hinge,
        "sum": None,
    },
    "bifunction": {
        "affine": bifunctions.Affine,
        "potential": bifunctions.Potential,
        "mixed": bifunctions.Mixed,
        "bilinear_saddle": bifunctions.BilinearSaddle,
        "sum": None,
    },
}
_NEED_CODE = ("projected", "smooth", "operator", "saddle", "nash", "general")
_SIZES = ("dim", "order", "shape")
_MATRICES = ("M", "P", "Q", "A", "A_ub", "A_eq", "matrix")


@dataclass
class ProblemFile:
    problem: Problem
    # Each method's table as it was written, under its key for messages. The command line makes the methods.
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)
    until: float | None = None
    model: LinearModel | None = None


class _Located(ValueError):
    """An error whose message already names its key."""


def read_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a problem file, or a linear program.

    Parameters
    ----------
    path : path
        A TOML problem file, or a model in an .mps, .lp or .gz file. A model becomes the problem of finding
        its optimum of least norm, with its variables in the order of the file.

    Returns
    -------
    BilevelProblem, EquilibriumProblem or SplitProblem

    Raises
    ------
    ValueError
        Naming the file, and the key or cell at fault.
    """
    return read_problem_file(Path(path)).problem


def read_problem_file(path: Path) -> ProblemFile:
    try:
        if path.suffix.lower() == ".py":
            raise ValueError(
                "it is Python, and reading a problem file runs no code. Import it, or use the command line"
            )
        if path.suffix.lower() in ENDINGS:
            model = read_model(path)
            return ProblemFile(model.problem, model=model)
        document = parse_document(path)
        methods, until = document.pop("methods", []), document.pop("until", None)
        reader = _Reader(path.parent, {})
        until = None if until is None else float(as_positive(reader.value("until", until, "until"), "until"))
        return ProblemFile(_settled(path.parent, document, {}), _method_tables(methods), until)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {_sentence(error)}") from None


def _sentence(error: Exception) -> str:
    return str(error) if str(error).endswith((".", "?")) else f"{error}."


def _method_tables(methods: Any) -> dict[str, dict[str, Any]]:
    """`[[methods]]` tables, `[methods.NAME]` tables, or a list of names."""
    if isinstance(methods, dict) and all(isinstance(table, dict) for table in methods.values()):
        return {f"methods.{name}": {"kind": name, "name": name, **table} for name, table in methods.items()}
    if isinstance(methods, list) and all(isinstance(entry, dict | str) for entry in methods):
        return {
            f"methods[{k}]": {"kind": entry} if isinstance(entry, str) else entry
            for k, entry in enumerate(methods)
        }
    raise ValueError("`methods` must be [[methods]] tables, each with a `kind`, or a list of names")


def check_keys(table: Mapping[str, Any], allowed: list[str], required: list[str], where: str) -> None:
    for key in table:
        if key not in allowed:
            hint = (
                " Top-level keys go above the first [table]."
                if key in ("start", "title", "until", "format")
                else ""
            )
            raise _Located(f"the key `{_join(where, key)}` is unknown. {suggest(key, allowed)}{hint}")
    for key in required:
        if key not in table:
            raise _Located(f"the key `{_join(where, key)}` is missing.")


def _join(where: str, key: str) -> str:
    return f"{where}.{key}" if where else key


class _Undecided(_Located):
    def __init__(self, message: str, key: str, doubt: TwoReadings) -> None:
        super().__init__(message)
        self.key, self.doubt = key, doubt


def _settled(folder: Path, document: dict[str, Any], layouts: dict[str, Any], guesses: int = 0) -> Problem:
    """Where a table has two readings and only one fits the sizes of the other data, that one is meant."""
    try:
        return _Reader(folder, layouts).problem(document, "")
    except _Undecided as undecided:
        key, doubt, fitting, errors = undecided.key, undecided.doubt, [], []
        for value in doubt.values[: 1 if guesses >= _MOST_GUESSES else 2]:
            tried = {**layouts, key: {**layouts.get(key, {}), doubt.option: value}}
            try:
                fitting.append(_settled(folder, document, tried, guesses + 1))
            except _Undecided:
                raise
            except _Located as error:
                if _NOT_OF_SIZE.search(str(error)):
                    raise (error if doubt.usual else undecided) from None
                errors.append(error)
            if fitting and doubt.usual:
                return fitting[0]
        if len(fitting) == len(errors) == 1:
            return fitting[0]
        raise (undecided if fitting else errors[0]) from None


class _Reader:
    def __init__(self, folder: Path, layouts: dict[str, Any]) -> None:
        self.folder, self.layouts = folder, layouts

    def problem(self, table: Any, where: str) -> Problem:
        if not isinstance(table, dict):
            raise _Located(f"`{where}` must be a table with a `bifunction` and perhaps a `domain`.")
        guess = "split_problem" if "first" in table or "second" in table else "bilevel_problem"
        guess = "equilibrium_problem" if where or "bifunction" in table else guess
        table = {"kind": guess, **table}
        extra = [] if where else ["format", "methods", "until"]
        return self._construct(
            _PROBLEMS[self._kind(table, _PROBLEMS, where)], table, where, extra, is_problem=True
        )

    def _kind(self, table: dict[str, Any], kinds: Mapping[str, Any], where: str) -> str:
        key, kind = _join(where, "kind"), table.get("kind")
        if not isinstance(kind, str):
            misspelt = [each for each in table if "'kind'" in suggest(each, ["kind"])] if kind is None else []
            hint = f" Is `{misspelt[0]}` meant to be it?" if misspelt else ""
            raise _Located(f"`{key}` must be one of: {', '.join(kinds)}.{hint}")
        for name in kinds:
            if plain(kind) in (plain(name), plain(name).removesuffix("problem")):
                return name
        if plain(kind) in _NEED_CODE:
            raise _Located(
                f"`{key}` is {kind!r}, which needs a Python function. Use a .py file that defines `problem`."
            )
        if kinds is _FAMILIES["bifunction"] and kind in _FAMILIES["function"]:
            raise _Located(
                f'`{key}` is {kind!r}, a function. Write kind = "potential" and function = {{ kind = "{kind}", … }}.'
            )
        raise _Located(f"`{key}` is {kind!r:.60}, which is unknown. {suggest(kind, kinds)}")

    def part(self, family: str, table: Any, where: str) -> Any:
        if where.count(".") > MAX_NESTING:
            raise _Located(f"`{where[:60]}…` nests more than {MAX_NESTING} levels deep, which is the limit.")
        if isinstance(table, list) and family != "set":
            table = {"kind": "sum", "terms": table}
        if not isinstance(table, dict):
            raise _Located(f"`{where}` must be a table that describes a {family}, with a `kind`.")
        cls = _FAMILIES[family][self._kind(table, _FAMILIES[family], where)]
        extra = [] if family == "set" else ["weight"]
        if cls in (None, sets.Product, sets.Intersection):
            key = "terms" if cls is None else "sets"
            check_keys(table, ["kind", key, *extra], [key], where)
            if not isinstance(table[key], list) or not table[key]:
                raise _Located(f"`{where}.{key}` must be a list of one or more tables.")
            members = [self.part(family, each, f"{where}.{key}[{k}]") for k, each in enumerate(table[key])]
            if cls is sets.Product and (total := sum(each.dim or 0 for each in members)) > MAX_SIDE:
                raise _Located(f"`{where}` has {total:,} unknowns, and the limit is {MAX_SIDE:,}.")
            made = _located(where, lambda: sum(members) if cls is None else cls(*members))
        else:
            made = self._construct(cls, table, where, extra)
        if made.dim is not None and made.dim > MAX_SIDE:
            raise _Located(f"`{where}` has {made.dim:,} unknowns, and the limit is {MAX_SIDE:,}.")
        if "weight" in table:
            return _located(
                where,
                lambda: (
                    as_positive(self.value("weight", table["weight"], f"{where}.weight"), "weight") * made
                ),
            )
        return made

    def _construct(
        self, cls: Any, table: dict[str, Any], where: str, extra: list[str], is_problem: bool = False
    ) -> Any:
        parameters = dict(list(inspect.signature(cls.__init__).parameters.items())[1:])
        required = [name for name, each in parameters.items() if each.default is inspect.Parameter.empty]
        check_keys(table, ["kind", *parameters, *extra], required, where)
        arguments = {}
        for name in parameters.keys() & table.keys():
            value, key = table[name], _join(where, name)
            if is_problem and name in ("lower", "upper", "bifunction"):
                arguments[name] = self.part("bifunction", value, key)
            elif name in ("first", "second"):
                arguments[name] = self.problem(value, key)
            elif name == "function":
                arguments[name] = self.part("function", value, key)
            elif name == "domain" or (name == "to" and isinstance(value, dict) and "kind" in value):
                arguments[name] = self.part("set", value, key)
            else:
                arguments[name] = self.value(name, value, key)
            if name in _SIZES:
                _check_size(name, arguments[name], key)
        return _located(where, lambda: cls(**arguments))

    def value(self, name: str, value: Any, key: str) -> Any:
        if name in ("title", "check", "isotropic"):
            if not isinstance(value, str if name == "title" else bool):
                raise _Located(f"`{key}` must be {'text in quotes' if name == 'title' else 'true or false'}.")
            return value
        if isinstance(value, dict):
            check_keys(value, ["file", "variable", "sheet", "range", *OPTIONS], ["file"], key)
            place = "!".join(str(value[part]) for part in ("variable", "sheet", "range") if part in value)
            return self._from_file(name, key, str(value["file"]), place or None, _layout(value, key))
        if isinstance(value, str) and to_number(value) is None:
            named = re.fullmatch(
                rf"(.*(?:{'|'.join(map(re.escape, CONTAINERS))})):(.*)", value, re.IGNORECASE
            )
            file, variable = named.groups() if named else (value, None)
            return self._from_file(name, key, file, variable, {})
        numbers = _inline(value, key)
        if (
            name not in (*_MATRICES, "groups")
            and isinstance(numbers, list)
            and all(isinstance(row, list) for row in numbers)
        ):
            flat = [entry for row in numbers for entry in row]  # a vector written as a row or a column
            return flat if len(numbers) == 1 or all(len(row) == 1 for row in numbers) else numbers
        return numbers

    def _from_file(self, name: str, key: str, file: str, variable: Any, layout: Layout) -> Any:
        path = self.folder / file.strip().replace("\\", "/")
        try:
            return (
                read_array(
                    path, name not in _MATRICES, variable, name, {**layout, **self.layouts.get(key, {})}
                )
                if path.exists()
                else _missing(path)
            )
        except TwoReadings as doubt:
            raise _Undecided(f"`{key}` names {path}, but {_sentence(doubt)}", key, doubt) from None
        except (ValueError, OSError) as error:
            raise _Located(f"`{key}` names {path}, but {_sentence(error)}") from None


def _layout(table: dict[str, Any], key: str) -> Layout:
    layout = {option: table[option] for option in OPTIONS if option in table}
    for option, value in layout.items():
        if not (value in (".", ",") if option == "decimal" else isinstance(value, bool)):
            allowed = '"." or ","' if option == "decimal" else "true or false"
            raise _Located(f"`{key}.{option}` must be {allowed}.")
    return layout


def _check_size(name: str, value: Any, key: str) -> None:
    """Before anything of that size is made."""
    sides = [side for side in np.ravel(np.array(value, dtype=object)) if isinstance(side, int | float)]
    unknowns = math.prod(sides * (2 if name == "order" else 1))
    if unknowns > MAX_SIDE:
        raise _Located(f"`{key}` asks for {unknowns:,} unknowns, and the limit is {MAX_SIDE:,}.")


def _missing(path: Path) -> None:
    names = [each.name for each in path.parent.iterdir()][:1000] if path.parent.is_dir() else []
    hint = suggest(path.name, names)
    raise ValueError(
        f"there is no such file. {hint if hint.startswith('Did') else 'Paths start at the problem file.'}"
    )


def _inline(value: Any, key: str) -> Any:
    if isinstance(value, list):
        return [
            entry if type(entry) is float else _inline(entry, f"{key}[{k}]") for k, entry in enumerate(value)
        ]
    number = to_number(value) if isinstance(value, str) and "," not in value else value
    if type(number) not in (int, float) or (type(number) is int and abs(number) > 1e308):
        raise _Located(f"`{key}` is {value!r:.40}, which is not a number.")
    return number


def _located(where: str, make: Any) -> Any:
    try:
        return make()
    except _Located:
        raise
    except (ValueError, TypeError) as error:
        raise _Located(f"in `{where}`, {error}" if where else str(error)) from None
