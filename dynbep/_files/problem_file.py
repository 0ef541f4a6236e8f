"""Problem files: TOML that names classes and their arguments. Reading one runs no code."""

import inspect
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .. import bifunctions, functions, sets
from .._numerics.arrays import as_positive
from .._outcomes import warn
from .._problems.problems import BilevelProblem, EquilibriumProblem, Problem, SplitProblem
from .array_files import CONTAINERS, read_array
from .disk import MAX_PROBLEM_BYTES, MAX_SIDE, read_text
from .numerals import to_number
from .suggestions import plain, suggest

FORMAT = 1
MAX_NESTING = 32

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
_MATRICES = ("M", "P", "Q", "A", "A_ub", "A_eq", "matrix")


@dataclass
class ProblemFile:
    problem: Problem
    # Each method's table as it was written, under its key for messages. The command line makes the methods.
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)
    until: float | None = None


class _Located(ValueError):
    """An error whose message already names its key."""


def read_problem(path: str | os.PathLike[str]) -> Problem:
    """The problem in a TOML file. A ValueError names the file, and the key or cell at fault."""
    return read_problem_file(Path(path)).problem


def read_problem_file(path: Path) -> ProblemFile:
    try:
        if path.suffix.lower() == ".py":
            raise ValueError(
                "it is Python, and reading a problem file runs no code. Import it, or use the command line"
            )
        document = _parse(path)
        methods, until = document.pop("methods", []), document.pop("until", None)
        reader = _Reader(path.parent)
        until = None if until is None else float(as_positive(reader.value("until", until, "until"), "until"))
        return ProblemFile(reader.problem(document, ""), _method_tables(methods), until)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {_sentence(error)}") from None


def _sentence(error: Exception) -> str:
    return str(error) if str(error).endswith((".", "?")) else f"{error}."


def _parse(path: Path) -> dict[str, Any]:
    text, guessed = read_text(path, MAX_PROBLEM_BYTES)
    if guessed:
        warn(
            f"{path} is not UTF-8, so it was read as Windows-1252. Its numbers are safe, but check its title."
        )
    # Outside strings and comments, a word processor's minus sign or space can mean only one thing.
    pieces = re.split(
        r"(\"\"\".*?\"\"\"|'''.*?'''|\"(?:[^\"\\\n]|\\.)*+\"|'[^'\n]*+'|#[^\n]*+)", text, flags=re.DOTALL
    )
    pieces[::2] = [_tidy(piece) for piece in pieces[::2]]
    _check_nesting("".join(pieces[::2]))
    try:
        document = tomllib.loads("".join(pieces))
    except tomllib.TOMLDecodeError as error:
        hint = ' Text needs straight quotes ("), numbers a decimal point, and paths forward slashes.'
        hint = " It is not UTF-8 either: save it so." if guessed else hint
        raise ValueError(f"it is not valid TOML: {error}.{hint}") from None
    version = document.pop("format", FORMAT)
    version = int(version) if isinstance(version, str) and re.fullmatch("[0-9]{1,9}", version) else version
    if type(version) is int and version > FORMAT:
        raise ValueError(
            f"it has format {version}, which is newer than this dynbep reads ({FORMAT}). Upgrade dynbep"
        )
    if type(version) is not int or version < 1:
        raise ValueError(f"`format` must be the whole number {FORMAT}, but is {version!r:.40}")
    return document


def _tidy(bare: str) -> str:
    bare = bare.replace("−", "-").replace("\u00a0", " ")
    return re.sub(
        r"\b(?:Inf|INF|[Ii]nfinity)\b|∞",
        "inf",
        re.sub(r"(?<=[0-9])[dD](?=[-+]?[0-9]+\s*(?:[,\]}\n]|$))", "e", bare),
    )


def _check_nesting(bare: str) -> None:
    depth = deepest = 0
    for bracket in re.findall(r"[][{}]", bare):
        depth += 1 if bracket in "[{" else -1
        deepest = max(deepest, depth)
    if deepest > MAX_NESTING or re.search(rf"(?:\.[\w\- \t]*+){{{MAX_NESTING}}}", bare):
        raise ValueError(f"it nests more than {MAX_NESTING} levels deep, which is the limit")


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


class _Reader:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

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
            made = _located(where, lambda: sum(members) if cls is None else cls(*members))
        else:
            made = self._construct(cls, table, where, extra)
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
        return _located(where, lambda: cls(**arguments))

    def value(self, name: str, value: Any, key: str) -> Any:
        if name in ("title", "check"):
            if not isinstance(value, str if name == "title" else bool):
                raise _Located(f"`{key}` must be {'text in quotes' if name == 'title' else 'true or false'}.")
            return value
        if isinstance(value, dict):
            check_keys(value, ["file", "variable"], ["file"], key)
            return self._from_file(name, key, str(value["file"]), value.get("variable"))
        if isinstance(value, str) and to_number(value) is None:
            file, _, variable = value.rpartition(":")
            named = file.lower().endswith(CONTAINERS)
            return self._from_file(name, key, file if named else value, variable if named else None)
        numbers = _inline(value, key)
        if name == "dim" and isinstance(numbers, int | float) and numbers > MAX_SIDE:
            raise _Located(f"`{key}` is {numbers}, and the limit is {MAX_SIDE:,}.")
        if (
            name not in _MATRICES
            and isinstance(numbers, list)
            and all(isinstance(row, list) for row in numbers)
        ):
            flat = [entry for row in numbers for entry in row]  # a vector written as a row or a column
            return flat if len(numbers) == 1 or all(len(row) == 1 for row in numbers) else numbers
        return numbers

    def _from_file(self, name: str, key: str, file: str, variable: Any) -> Any:
        path = self.folder / file.strip().replace("\\", "/")
        try:
            return (
                read_array(path, name not in _MATRICES, variable, default_variable=name)
                if path.exists()
                else _missing(path)
            )
        except (ValueError, OSError) as error:
            raise _Located(f"`{key}` names {path}, but {_sentence(error)}") from None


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
