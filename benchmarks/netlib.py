"""The least-norm optimum of Netlib's linear programs, against HiGHS and Clarabel used directly."""

import functools
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import clarabel
import highspy
import numpy as np
import scipy.optimize
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import dynbep
from dynbep import bifunctions, functions, sets

from .common import row, show, table, timed


class Program(NamedTuple):
    """Minimise cost·u for lower ≤ u ≤ upper, with rows·u ≤ bounds, and equality where `equal` is set."""

    cost: np.ndarray
    rows: Any
    bounds: np.ndarray
    equal: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def read_program(path: Path) -> Program:
    """A ranged row is split in two."""
    reader = highspy.Highs()
    reader.setOptionValue("output_flag", False)
    reader.readModel(str(path))
    model = reader.getLp()
    stored = model.a_matrix_
    rows = sp.csc_array(
        (stored.value_, stored.index_, stored.start_), (model.num_row_, model.num_col_)
    ).tocsr()
    low, high = np.array(model.row_lower_), np.array(model.row_upper_)
    above, below = np.isfinite(high), np.isfinite(low) & (low < high)
    return Program(
        np.array(model.col_cost_),
        sp.vstack([rows[above], -rows[below]], format="csr"),
        np.r_[high[above], -low[below]],
        np.r_[(low == high)[above], np.zeros(below.sum(), bool)],
        np.array(model.col_lower_),
        np.array(model.col_upper_),
    )


def with_dynbep(program: Program) -> dynbep.Solution:
    cost, rows, bounds, equal, lower, upper = program
    box = sets.Box(np.r_[lower, np.where(equal, -np.inf, 0)], np.r_[upper, np.full(len(equal), np.inf)])
    nearest = bifunctions.Potential(functions.SquaredDistance(0))
    return dynbep.solve(
        dynbep.BilevelProblem(bifunctions.BilinearSaddle(rows.T, cost, -bounds), nearest, box), throw=False
    )


def _vertex(program: Program) -> tuple[np.ndarray, np.ndarray]:
    cost, rows, bounds, equal, lower, upper = program
    solver, columns = highspy.Highs(), rows.tocsc()
    solver.setOptionValue("output_flag", False)
    layout = columns.indptr, columns.indices, columns.data, np.zeros(len(cost), np.int32)
    limits = lower, upper, np.where(equal, bounds, -np.inf), bounds
    solver.passModel(len(cost), len(bounds), rows.nnz, 1, 1, 0.0, cost, *limits, *layout)
    solver.run()
    found = solver.getSolution()
    return np.array(found.col_value), -np.array(found.row_dual)


def _faces(
    program: Program, pair: Any = None, zero: float = 1e-8
) -> list[tuple[Any, np.ndarray, np.ndarray]]:
    """The primal and the dual optimal face as rows, bounds and equality flags, by complementarity with a pair."""
    cost, rows, bounds, equal, lower, upper = program
    u, v = pair or _vertex(program)
    reduced = cost + rows.T @ v
    low, high = u - lower <= zero * (1 + np.abs(u)), upper - u <= zero * (1 + np.abs(u))
    columns, multipliers = sp.eye_array(len(u), format="csr"), sp.eye_array(len(v), format="csr")
    faces = [
        [
            (rows, bounds, equal | (v > zero)),
            (-columns, -lower, reduced > zero),
            (columns, upper, reduced < -zero),
        ],
        [
            (-rows.T, np.where(high, np.inf, cost), ~low),
            (rows.T, np.where(high & ~low, -cost, np.inf), 0 * low),
            (-multipliers, np.where(equal, np.inf, 0), bounds - rows @ u > zero * (1 + np.abs(bounds))),
        ],
    ]
    stacked = [
        (sp.vstack(a, format="csr"), np.concatenate(b), np.concatenate(c) > 0)
        for a, b, c in (zip(*face, strict=True) for face in faces)
    ]
    return [(a[np.isfinite(b)], b[np.isfinite(b)], c[np.isfinite(b)]) for a, b, c in stacked]


def with_peer(program: Program) -> np.ndarray:
    settings, found = clarabel.DefaultSettings(), []
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    for rows, bounds, equal in _faces(program):
        order, n = np.argsort(~equal, kind="stable"), rows.shape[1]
        cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int((~equal).sum()))]
        data = sp.eye_array(n, format="csc"), np.zeros(n), rows[order].tocsc(), bounds[order]
        found.append(clarabel.DefaultSolver(*data, cones, settings).solve().x)
    return np.concatenate(found)


def shortfall(program: Program, z: np.ndarray) -> float:
    """How far z is outside the optimal faces, or an optimal point lies back along it. Both are relative."""
    parts = np.split(z, [len(program.cost)])
    found = _shortfall(_faces(program), parts, z, presolve=True)
    # HiGHS's vertex is optimal only to 1e-7, and may show the wrong faces. An optimal z shows them itself.
    return (
        found
        if found < 1e-7
        else min(found, _shortfall(_faces(program, parts, 1e-12), parts, z, presolve=False))
    )


def _shortfall(faces: list[Any], parts: list[np.ndarray], z: np.ndarray, presolve: bool) -> float:
    worst = 0.0
    for (rows, bounds, equal), own in zip(faces, parts, strict=True):
        misses = (rows @ own - bounds) / (1 + np.abs(bounds) + abs(rows) @ np.abs(own))
        direction = own / np.linalg.norm(z)
        lowest = scipy.optimize.linprog(
            direction,
            rows[~equal],
            bounds[~equal],
            rows[equal],
            bounds[equal],
            (None, None),
            options={"presolve": presolve, "time_limit": 20},
        )
        back = (direction @ own - lowest.fun) / np.linalg.norm(z) if lowest.success else np.inf
        worst = max(worst, np.where(equal, np.abs(misses), misses).max(), back)
    return float(worst)


def least_norm_optima(folder: Path) -> None:
    table(
        "Netlib's least-norm optima",
        "model",
        "unknowns",
        "status",
        "shortfall",
        "dynbep",
        "peer",
        "its shortfall",
    )
    times, passed = [], np.zeros(2, int)
    with_dynbep(read_program(folder / "afiro.mps.gz"))
    for path in sorted(folder.glob("*.mps*")):
        program = read_program(path)
        seconds, ours = timed(functools.partial(with_dynbep, program))
        with threadpool_limits(1, "blas"):
            on_one_thread, _ = timed(functools.partial(with_peer, program))
        by_default, theirs = timed(functools.partial(with_peer, program))
        times.append((seconds, min(on_one_thread, by_default)))
        misses = (
            shortfall(program, ours.x) if ours.status == "converged" else np.inf,
            shortfall(program, theirs),
        )
        passed += np.array(misses) < 1e-7
        name, (first, second) = path.name.partition(".")[0], map(show, times[-1])
        row(name, len(theirs), ours.status, f"{misses[0]:.0e}", first, second, f"{misses[1]:.0e}")
    medians = [statistics.median(each) for each in zip(*times, strict=True)]
    print(f"\nOf {len(times)}, dynbep passes {passed[0]} and the peer {passed[1]}, to 1e-7.")
    print(
        f"The median times are {show(medians[0])} and {show(medians[1])}: a ratio of {medians[0] / medians[1]:.2f}."
    )
