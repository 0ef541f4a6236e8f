"""An inequality with a skew matrix between two groups of coordinates is a linear program. HiGHS solves those.

See Huangfu and Hall, "Parallelizing the dual revised simplex method".
"""

import numpy as np
import scipy.sparse as sp

from .._base.budget import Budget
from .._linalg import host_matrices as matrices
from .._linalg.host_matrices import Matrix
from .inequality import Guess, Inequality
from .units import Units

# In the usual units of each coordinate. HiGHS's own default is 1e-7, and it accepts none below 1e-10.
_TOLERANCE = 1e-9
# A value this near a bound is on it: far within the tolerance, and well above rounding.
_ON_BOUND = 1e-3 * _TOLERANCE
# From this many nonzeros on, a solve is long enough that Ctrl-C should be heard during it.
_LONG_FROM = 20_000


def dual_side(block: Matrix) -> np.ndarray | None:
    """The coordinates that maximise, if the matrix is that of a bilinear saddle function."""
    n = block.shape[0]
    rows, columns, _ = matrices.entries(block)
    if (rows == columns).any() or abs(block + block.T).max() > 0:
        return None
    # The coordinates must fall into two groups with no entry within either. Take two copies of each, and let each
    # entry link one copy to the other: the graph is bipartite if no coordinate is then connected to its own copy.
    _, group = matrices.components(rows, n + columns, 2 * n)
    return None if (group[:n] == group[n:]).any() else group[:n] > group[n:]


def vertex(
    problem: Inequality, block: Matrix, dual: np.ndarray, units: Units, budget: Budget
) -> Guess | None:
    """HiGHS's solution, or None if it reports none."""
    movable = problem.movable
    primal = ~dual
    length = units.usual_length
    z = np.where(movable, 0.0, problem.lower)
    cost = problem.force(z)[movable] / units.usual_force
    lower = problem.lower[movable] / length
    upper = problem.upper[movable] / length
    rows = sp.csc_array(
        matrices.scaled(matrices.part(block, dual, primal), 1 / units.usual_force[dual], length[primal])
    )
    # Each multiplier v ends where its equation rows·u + cost is zero, or else at a bound. A bound other
    # than 0 is the price of a slack column.
    low = lower[dual]
    high = upper[dual]
    raising, lowering = (np.flatnonzero(np.isfinite(bound) & (bound != 0)) for bound in (high, low))
    extra = len(raising) + len(lowering)
    signs = np.r_[np.ones(len(raising)), -np.ones(len(lowering))]
    slacks = sp.csc_array((signs, np.r_[raising, lowering], np.arange(extra + 1)), (len(low), extra))
    found = highs(
        sp.hstack([rows, slacks], format="csc") if extra else rows,
        cost=np.r_[cost[primal], high[raising], -low[lowering]],
        bounds=(np.r_[lower[primal], np.zeros(extra)], np.r_[upper[primal], np.full(extra, np.inf)]),
        row_bounds=(np.where(high == 0, -np.inf, -cost[dual]), np.where(low == 0, np.inf, -cost[dual])),
        budget=budget,
    )
    if found is None:
        return None
    columns, multipliers = found
    values = np.empty(len(dual))
    values[primal] = columns[: int(primal.sum())]
    values[dual] = multipliers
    at_lower = values - lower <= _ON_BOUND
    at_upper = upper - values <= _ON_BOUND
    free = movable.copy()
    z[movable] = np.where(
        at_lower, problem.lower[movable], np.where(at_upper, problem.upper[movable], values * length)
    )
    free[movable] = ~(at_lower | at_upper)
    return Guess(z, free)


def highs(
    rows: sp.csc_array,
    cost: np.ndarray,
    bounds: tuple[np.ndarray, ...],
    row_bounds: tuple[np.ndarray, ...],
    budget: Budget,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The minimiser of ⟨cost, u⟩ and its rows' multipliers, or None."""
    import highspy

    solver = highspy.Highs()
    options = {
        "output_flag": False,
        "primal_feasibility_tolerance": _TOLERANCE,
        "dual_feasibility_tolerance": _TOLERANCE,
        "infinite_bound": np.inf,
        "infinite_cost": np.inf,
        "small_matrix_value": 1e-12,
        "time_limit": max(budget.left, 1e-3),
    }
    for name, value in options.items():
        solver.setOptionValue(name, value)
    height, width = rows.shape
    columnwise = minimise = 1
    is_integer = np.zeros(width, np.int32)
    layout = rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data, is_integer
    solver.passModel(width, height, rows.nnz, columnwise, minimise, 0.0, cost, *bounds, *row_bounds, *layout)
    is_long = rows.nnz > _LONG_FROM
    budget.wait_for(solver.run, is_long, cancel=lambda: solver.setOptionValue("time_limit", 0.0))
    budget.check()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = solver.getSolution()
    return np.array(solution.col_value), np.array(solution.row_dual)
