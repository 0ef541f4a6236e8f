"""The classes that a table's `kind` can name."""

from collections.abc import Mapping
from typing import Any

from ... import bifunctions, functions, sets
from ..._problems.problems import BilevelProblem, EquilibriumProblem, SplitProblem
from ..suggestions import plain, suggest
from .keys import Located, join

PROBLEMS = {
    "bilevel_problem": BilevelProblem,
    "equilibrium_problem": EquilibriumProblem,
    "split_problem": SplitProblem,
}
FAMILIES: dict[str, dict[str, Any]] = {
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


def kind_of(table: dict[str, Any], kinds: Mapping[str, Any], where: str) -> str:
    key = join(where, "kind")
    kind = table.get("kind")
    if not isinstance(kind, str):
        misspelt = [each for each in table if "'kind'" in suggest(each, ["kind"])] if kind is None else []
        hint = f" Is `{misspelt[0]}` meant to be it?" if misspelt else ""
        raise Located(f"`{key}` must be one of: {', '.join(kinds)}.{hint}")
    for name in kinds:
        if plain(kind) in (plain(name), plain(name).removesuffix("problem")):
            return name
    if plain(kind) in _NEED_CODE:
        raise Located(
            f"`{key}` is {kind!r}, which needs a Python function. Use a .py file that defines `problem`."
        )
    if kinds is FAMILIES["bifunction"] and kind in FAMILIES["function"]:
        raise Located(
            f'`{key}` is {kind!r}, a function. Write kind = "potential" and function = {{ kind = "{kind}", … }}.'
        )
    raise Located(f"`{key}` is {kind!r:.60}, which is unknown. {suggest(kind, kinds)}")
