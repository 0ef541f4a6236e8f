"""From the user's problem to a `Model`: each row and each nonsmooth term gets multipliers as further unknowns.

This is the Karush–Kuhn–Tucker system as a mixed complementarity problem (Facchinei and Pang, Finite-Dimensional
Variational Inequalities and Complementarity Problems, chapter 1).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base.budget import Budget
from .._inequalities.lifting import Lifting
from .._linalg import host_matrices as matrices
from .._linalg.linear import Gram
from .._operators.constraints import Constraints
from .._operators.parts import Parts, host_of
from .._problems import reach, scales
from .._problems.posed import Posed
from .model import Model
from .presolve import FixingRows

# A start or a domain that is this many times as long as the data suggest is only loose, and sets no scale.
_LOOSE = 1e3


class _Half(NamedTuple):
    """A split problem has two of these, for x and for its image. Any other problem has one."""

    posed: Posed
    domain: Constraints
    lower: Parts
    upper: Parts

    @classmethod
    def of(cls, posed: Posed, upper: Parts) -> "_Half":
        statement = posed.statement
        domain = statement.domain._constraints(posed.dim)
        return cls(posed=posed, domain=domain, lower=scales.parts_of(statement.lower), upper=upper)


def lift(posed: Posed, anchor: np.ndarray, budget: Budget, apart: bool = False) -> Model:
    """Without an upper level, the solution nearest `anchor` is selected. `Model` says what `apart` means."""
    statement = posed.statement
    n = posed.dim
    upper = Parts(1.0, -anchor) if statement.upper is None else scales.parts_of(statement.upper)
    main = _Half.of(posed, Parts() if apart else upper)
    halves = [main] if statement.second is None else [main, _Half.of(posed.second, Parts())]
    fixing = FixingRows.of(main.domain, n) if _is_plain_function(halves) else None
    guesses = [_length(half) for half in halves]

    # x and its image come first, and then the multipliers of each half's lower level.
    lifting = Lifting(budget)
    firsts = [
        lifting.coordinates("lower", half.posed.dim, *_bounds(half, fixing), dual=False) for half in halves
    ]
    width = lifting.size
    prices = []
    for half, first, length in zip(halves, firsts, guesses, strict=True):
        dim = half.posed.dim
        prices.append(lifting.size + half.posed.statement.domain._price_order(dim))
        lifting.add_rows("lower", half.domain, first, dim, idle=None if fixing is None else fixing.rows)
        lifting.add_level("lower", half.lower, first, dim, length)
        lifting.add_curved("lower", "curved", half.domain, first, dim, length)

    lifting.add_level("upper", main.upper, 0, n, guesses[0])
    if statement.matrix is not None:
        # With an infinite weight, the square of matrix·x − image is an equation.
        gap = sp.hstack([sp.csr_array(lifting.entries(statement.matrix)), -sp.eye_array(width - n)])
        lifting.add_square("upper", matrices.tidy(gap), 0, 0.0, 1.0 if apart else np.inf)

    starts = [np.asarray(half.posed.start) for half in halves]
    return Model(
        n=n,
        width=width,
        lower=lifting.inequality("lower"),
        curved=lifting.inequality("curved"),
        upper=lifting.inequality("upper"),
        of_lower=lifting.owned_by("lower"),
        of_curved=lifting.owned_by("curved"),
        prices=_joined(prices),
        subgradients=_joined(lifting.subgradients["lower"] + lifting.normals),
        upper_subgradients=_joined(lifting.subgradients["upper"]),
        fixing=fixing,
        start=np.concatenate([*starts, np.zeros(lifting.size - width)]),
        anchor=np.asarray(anchor, float),
        domain=statement.domain,
        scales=posed,
        apart=apart,
        lower_is_monotone=not any(half.posed.statement.lower._doubted for half in halves),
        lower_is_strict=main.lower.diagonal is not None and bool(np.all(main.lower.diagonal > 0)),
    )


def _is_plain_function(halves: list[_Half]) -> bool:
    """Whether the lower level is a user's function on a polyhedron, with no multipliers but prices."""
    main = halves[0]
    has_other_multipliers = main.lower.terms or main.domain.curved or len(halves) > 1
    return bool(main.lower.nonlinear and main.domain.rows) and not has_other_multipliers


def _bounds(half: _Half, fixing: FixingRows | None) -> tuple[np.ndarray, np.ndarray]:
    lower = np.asarray(half.domain.lower)
    upper = np.asarray(half.domain.upper)
    # A term such as the entropy keeps x above its own floor, and a bound beside it would share its multiplier.
    floor = max((each.floor for each in (half.lower, half.upper) if each.floor is not None), default=-np.inf)
    lower = np.where((lower <= floor) & (upper > floor), floor, lower)
    return (lower, upper) if fixing is None else fixing.bounds(lower, upper, half.posed.dim)


def _joined(indices: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *indices])


def _length(half: _Half) -> float:
    """A first guess at the size of a coordinate. It only sets where proximal pieces begin."""
    posed = half.posed
    levels = (half.lower, half.upper)
    is_curved = any(piece.region._l1_ball is None for piece in half.domain.curved)
    if not is_curved and all(term.function._dual for parts in levels for _, term in parts.terms):
        return 1.0  # there are no such pieces
    # The search behind `posed.length` is compiled for each pair of a level and a domain, so it comes last.
    from_data = max(_affine_length(parts, posed.dim) for parts in levels) or float(posed.length)
    stated = float(np.linalg.norm(posed.start)) or reach.extent(posed.statement.domain, posed.dim)
    return (stated if 0 < stated < _LOOSE * from_data else from_data) / np.sqrt(posed.dim)


def _affine_length(parts: Parts, n: int) -> float:
    """The affine part's force at the origin over its slope along that force, or 0."""
    force = parts.host_constant(n)
    change = np.zeros(n) if parts.diagonal is None else np.asarray(parts.diagonal) * force
    for weight, term in parts.linear:
        matrix = host_of(term.factor if isinstance(term, Gram) else term)
        change += float(weight) * (matrix.T @ (matrix @ force) if isinstance(term, Gram) else matrix @ force)
    return float(force @ force / np.linalg.norm(change)) if change.any() else 0.0
