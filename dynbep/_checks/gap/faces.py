"""Where to look for the far faces of the lower level's solution set. The gap can follow another law at each."""

import contextlib
import itertools

import numpy as np
from jax.tree_util import Partial

from ..._base.arrays import EPS
from ..._base.outcomes import SolverError
from ..._jax.evaluation import evaluate
from ..._operators.parts import Parts, Term
from ..._problems import scales
from ..._problems.problems import Statement

# A line is followed for so many lengths. Further on, the rounding of its points is longer than the length itself.
_DISTANCES = np.geomspace(1, 1e15, 16)
# A change counts if it is this many times what rounding and the line's own error explain.
_CLEAR = 1e3
_MOST_NORMALS = 6
# Two directions with a greater cosine are one.
_PARALLEL = 0.999


def shown_normals(
    statement: Statement, u: np.ndarray, length: float, heading: np.ndarray
) -> list[np.ndarray]:
    """Far out, the gradient of a smooth term or of a user's function is normal to the set on which it is least."""
    parts = scales.parts_of(statement.lower)
    gradients = [Partial(Term.gradient, term) for _, term in parts.terms if term.smooth]
    gradients += [Partial(Parts.forward, Parts(nonlinear=(each,))) for each in parts.nonlinear]
    found: list[np.ndarray] = []
    for gradient, side in itertools.product(gradients, (1, -1)):
        values = (evaluate(gradient, u + side * distance * length * heading) for distance in _DISTANCES[::-1])
        with np.errstate(all="ignore"):  # it may overflow
            normal = next(
                (each / size for each in values if 0 < (size := np.linalg.norm(each)) < np.inf), None
            )
        if normal is not None and all(each @ normal < _PARALLEL for each in found):
            found.append(normal)
    return found[:_MOST_NORMALS]


def way_out(
    statement: Statement, u: np.ndarray, *, heading: np.ndarray, doubt: float, length: float, slope: float
) -> float | None:
    """A distance at which the line from the solution u has left the solutions, or None if it never does.

    `heading` is a unit vector with the error `doubt`, and `slope` the size of the level.
    """
    operator = Partial(Parts.__call__, scales.parts_of(statement.lower))
    at_u = evaluate(operator, u)
    doubt = _CLEAR * (doubt + EPS)
    for distance in length * _DISTANCES:
        y = u + distance * heading
        with contextlib.suppress(SolverError):
            if np.linalg.norm(statement.domain.project(y) - y) > doubt * np.linalg.norm(y):
                return distance
        # Between two solutions, a monotone operator does not rise.
        at_y = evaluate(operator, y)
        noise = doubt * np.linalg.norm([at_y, at_u]) + _CLEAR * EPS * slope * np.linalg.norm(y)
        if (at_y - at_u) @ heading > noise:
            return distance
    return None
