"""The classes that a table's `kind` can name."""

import re
from collections.abc import Mapping
from types import ModuleType
from typing import Any, get_args

from ... import bifunctions, functions, sets
from ..._problems.problems import Problem
from ..suggestions import did_you_mean, plain, suggest
from .keys import Located, join

# These take a Python function.
_NEED_CODE = ("projected", "smooth", "proximal", "operator", "saddle", "nash", "general")


def _kinds(module: ModuleType, base: type) -> dict[str, type | None]:
    """Its public classes in snake case."""
    named = {re.sub(r"\B(?=[A-Z])", "_", name).lower(): getattr(module, name) for name in module.__all__}
    return {kind: cls for kind, cls in named.items() if kind not in _NEED_CODE and cls is not base}


PROBLEMS = {f"{cls.__name__.removesuffix('Problem').lower()}_problem": cls for cls in get_args(Problem)}
FAMILIES = {
    "set": _kinds(sets, sets.ConvexSet),
    "function": _kinds(functions, functions.Function) | {"sum": None},
    "bifunction": _kinds(bifunctions, bifunctions.Bifunction) | {"sum": None},
}


def class_of(table: Mapping[str, object], kinds: Mapping[str, type | None], where: str) -> Any:
    """The class that the table names, or None for a sum."""
    key = join(where, "kind")
    kind = table.get("kind")
    if not isinstance(kind, str):
        misspelt = [each for each in table if did_you_mean(each, ["kind"])] if kind is None else []
        hint = f" Is `{misspelt[0]}` meant to be it?" if misspelt else ""
        raise Located(f"`{key}` must be one of: {', '.join(kinds)}.{hint}")
    for name, cls in kinds.items():
        if plain(kind) in (plain(name), plain(name).removesuffix("problem")):
            return cls
    if plain(kind) in _NEED_CODE:
        raise Located(
            f"`{key}` is {kind!r}, which needs a Python function. Use a .py file that defines `problem`."
        )
    if kinds is FAMILIES["bifunction"] and kind in FAMILIES["function"]:
        raise Located(
            f'`{key}` is {kind!r}, a function. Write kind = "potential" and function = {{ kind = "{kind}", … }}.'
        )
    raise Located(f"`{key}` is {kind!r:.60}, which is unknown. {suggest(kind, kinds)}")
