"""One monotone affine variational inequality on a polyhedron, solved to rounding.

Clarabel finds the optimal face. An active-set polish then solves that face's linear system, and an
answer counts only if every optimality condition holds to rounding, row by row.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from .._inner import qp
from .._inner.qp import HostPolyhedron
from .._numerics.arrays import EPS

_ROUNDING = 100 * EPS
_PIVOTS = 60


class Answer(NamedTuple):
    outcome: str  # "solved", "no_solution" or "failed"
    x: np.ndarray
    multipliers: np.ndarray
    # How far rounding in the data can move each coordinate of x, apart from moves among solutions.
    uncertainty: Any = np.inf


@dataclass(frozen=True)
class AffineVI:
    """Mx + q + Cᵀλ = 0 and Cx ≤ d, with λ ≥ 0 complementary to the inequalities."""

    matrix: Any
    offset: np.ndarray
    region: HostPolyhedron

    @property
    def symmetric(self) -> bool:
        return bool(_largest(self.matrix - self.matrix.T) <= 8 * EPS * _largest(self.matrix))

    def violation(self, x: np.ndarray, multipliers: np.ndarray) -> float:
        """The worst optimality condition, relative to the terms that make it up."""
        rows, bounds, equal = self.region.rows, self.region.bounds, self.region.equal
        reach = np.abs(x) + _length(x)
        forces = abs(self.matrix) @ reach + np.abs(self.offset) + abs(rows).T @ np.abs(multipliers)
        forces += 1e-6 * forces.max() + 1e-300
        slack = (bounds - rows @ x) / (abs(rows) @ reach + np.abs(bounds) + 1e-300)
        share = multipliers * _row_maxima(abs(rows).multiply(1 / forces[None, :]).tocsr())
        balance = (self.matrix @ x + self.offset + rows.T @ multipliers) / forces
        return float(np.abs(np.r_[balance, np.where(equal, slack, np.minimum(slack, share))]).max())


class Scaling(NamedTuple):
    """x = `x`·(scaled x), and the same for the multipliers."""

    x: np.ndarray
    multipliers: np.ndarray


def _largest(matrix: Any) -> float:
    return float(np.abs(matrix.data).max(initial=0.0))


def _length(x: np.ndarray) -> float:
    return max(float(np.abs(x).max()), 1e-6)


def _typical(values: np.ndarray) -> float:
    sizes = np.abs(values)
    sizes = sizes[sizes > 1e-12 * sizes.max(initial=0.0)]
    return float(np.median(sizes)) if len(sizes) else 0.0


def _maxima(index: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    maxima = np.zeros(count)
    np.maximum.at(maxima, index, values)
    return maxima


def _row_maxima(matrix: Any) -> np.ndarray:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return _maxima(rows, np.abs(matrix.data), matrix.shape[0])


def _rescaled(entries: Any, left: np.ndarray, right: np.ndarray) -> Any:
    values = entries.data * left[entries.row] * right[entries.col]
    return sp.csr_array((values, (entries.row, entries.col)), shape=entries.shape)


def equilibrate(problem: AffineVI) -> tuple[AffineVI, Scaling]:
    """Ruiz's scaling of rows and columns, and units in which lengths and forces are near 1."""
    matrix, rows = problem.matrix.tocoo(), problem.region.rows.tocoo()
    n, m = matrix.shape[0], rows.shape[0]
    row_sizes = _maxima(rows.row, np.abs(rows.data), m)
    unit_rows = 1 / np.where(row_sizes > 0, row_sizes, 1.0)
    # Plain bounds would make every column look scaled already.
    shared = np.bincount(rows.row, minlength=m)[rows.row] > 1
    first = np.r_[matrix.row, n + rows.row[shared]]
    second = np.r_[matrix.col, rows.col[shared]]
    sizes = np.abs(np.r_[matrix.data / (_largest(matrix) or 1.0), (rows.data * unit_rows[rows.row])[shared]])
    factors = np.ones(n + m)
    for _ in range(6):
        scaled = sizes * factors[first] * factors[second]
        maxima = np.maximum(_maxima(first, scaled, n + m), _maxima(second, scaled, n + m))
        # The cap keeps a row of rounding errors from being blown up into a constraint.
        factors = np.clip(factors / np.sqrt(np.where(maxima > 0, maxima, 1.0)), 1e-4, 1e4)
    columns = factors[:n]
    row_sizes = _maxima(rows.row, np.abs(rows.data) * columns[rows.col], m)
    unit_rows = 1 / np.where(row_sizes > 0, row_sizes, 1.0)
    stiffness = float(np.abs(matrix.data * columns[matrix.row] * columns[matrix.col]).max(initial=0.0))
    push, bounds = _typical(problem.offset * columns), problem.region.bounds * unit_rows
    lengths = [each for each in (_typical(bounds), push / stiffness if stiffness else 0.0) if each > 0]
    # Loose bounds say nothing of the solution's size, but a bound that the origin breaks does.
    needed = np.where(problem.region.equal, np.abs(bounds), np.maximum(-bounds, 0.0))
    length = max(min(lengths, default=1.0), _typical(needed))
    force = max(push, stiffness * length) or 1.0
    region = HostPolyhedron(_rescaled(rows, unit_rows, columns), bounds / length, problem.region.equal)
    scaled_problem = AffineVI(
        _rescaled(matrix, columns * length / force, columns), problem.offset * columns / force, region
    )
    return scaled_problem, Scaling(columns * length, unit_rows * force)


def solve(problem: AffineVI) -> Answer:
    """For a problem that is already equilibrated."""
    n, region = len(problem.offset), problem.region
    if problem.symmetric:
        outcome, x, multipliers = qp.minimize(problem.matrix, problem.offset, region)
        hopeless = outcome == "unbounded"
    else:
        # The duality gap is a convex quadratic in (x, λ), and zero exactly at the solutions.
        m = len(region.bounds)
        signed = np.flatnonzero(~region.equal)
        signs = sp.csr_array(
            (-np.ones(len(signed)), n + signed, np.arange(len(signed) + 1)), (len(signed), n + m)
        )
        lifted = region.with_rows(
            sp.hstack([problem.matrix, region.rows.T], format="csr"), -problem.offset, True
        )
        hessian = sp.csr_array(problem.matrix + problem.matrix.T)
        hessian.resize((n + m, n + m))
        cost = np.r_[problem.offset, region.bounds]
        outcome, both, _ = qp.minimize(hessian, cost, lifted.with_rows(signs, np.zeros(len(signed)), False))
        x, multipliers, hopeless = both[:n], both[n:], outcome == "infeasible"
    if hopeless or outcome in ("infeasible", "unbounded") or not np.isfinite(np.r_[x, multipliers]).all():
        return Answer("no_solution" if hopeless else "failed", np.zeros(n), np.zeros(len(region.bounds)))
    return _polish(problem, x, multipliers)


def _polish(problem: AffineVI, x: np.ndarray, multipliers: np.ndarray) -> Answer:
    rows, bounds, equal = problem.region.rows, problem.region.bounds, problem.region.equal
    n = len(x)
    force = max(_length(problem.offset), _length(problem.matrix @ x))
    active = equal | (multipliers / force > (bounds - rows @ x) / _length(x))
    for _ in range(_PIVOTS):
        face = _Face(problem, active)
        point, drift = face.nearest_solution(np.r_[x, multipliers[active]])
        new_x, new_multipliers = point[:n], np.zeros(len(bounds))
        new_multipliers[active] = point[n:]
        if drift is None and problem.violation(new_x, new_multipliers) <= 2 * _ROUNDING:
            return Answer("solved", new_x, new_multipliers, face.uncertainty(point)[:n])
        # Walk towards the new point, or along the drift of an inconsistent system, until a sign changes.
        step_x, step_multipliers = new_x - x, new_multipliers - np.where(active, multipliers, 0.0)
        room = np.maximum(np.where(active, multipliers, bounds - rows @ x), 0.0)
        closing = np.where(active, -step_multipliers, rows @ step_x)
        blocking = ~equal & (closing > room + _ROUNDING * np.where(active, force, _length(x)) / 100)
        if drift is not None and not blocking.any():
            x, multipliers, step_x, step_multipliers = (
                new_x,
                new_multipliers,
                drift[:n],
                np.zeros(len(bounds)),
            )
            step_multipliers[active] = drift[n:]
            room = np.maximum(np.where(active, multipliers, bounds - rows @ x), 0.0)
            closing = np.where(active, -step_multipliers, rows @ step_x)
            blocking = ~equal & (closing > 1e-6 * np.abs(drift).max())
        if not blocking.any():
            break
        ratios = np.where(blocking, room / np.where(blocking, closing, 1.0), np.inf)
        length = ratios.min()
        x, multipliers = x + length * step_x, np.where(active, multipliers + length * step_multipliers, 0.0)
        active = active ^ (ratios <= length * (1 + 1e-9))
    return Answer("failed", x, multipliers)


class _Face:
    """The linear system of one active set. It may be singular, so it is solved by proximal steps."""

    def __init__(self, problem: AffineVI, active: np.ndarray) -> None:
        self.n = n = len(problem.offset)
        matrix, rows = problem.matrix.tocoo(), problem.region.rows[active].tocoo()
        size = n + rows.shape[0]
        places = np.r_[matrix.row, rows.col, n + rows.row], np.r_[matrix.col, n + rows.row, rows.col]
        self.matrix = sp.csc_array((np.r_[matrix.data, rows.data, -rows.data], places), shape=(size, size))
        self.sizes = abs(self.matrix)
        self.right = -np.r_[problem.offset, problem.region.bounds[active]]

    def _terms(self, point: np.ndarray) -> np.ndarray:
        reach = np.abs(point)
        reach[: self.n] += _length(point[: self.n])
        terms = self.sizes @ reach + np.abs(self.right)
        terms[: self.n] += 1e-6 * terms[: self.n].max()
        return terms + 1e-300

    def nearest_solution(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """A solution near `point`. If there is none, the last iterate and the direction in which it drifts."""
        identity = sp.eye_array(len(point), format="csc")
        # Strong damping keeps rounding from moving along the null space. Weak damping resolves the rest.
        for damping in (1e-8, 1e-11, 1e-14):
            self.solve = scipy.sparse.linalg.splu(self.matrix + damping * identity).solve
            residual = self.right - self.matrix @ point
            error = np.abs(residual / self._terms(point)).max()
            for _ in range(30):
                drift = self.solve(residual)
                point = point + drift
                residual = self.right - self.matrix @ point
                before, error = error, np.abs(residual / self._terms(point)).max()
                if error <= 2 * EPS or error > before / 2:
                    break
            if error <= _ROUNDING:
                return point, None
            if np.abs(drift).max() > 1e3 * _length(point - drift):
                break
        return point, drift

    def uncertainty(self, point: np.ndarray) -> np.ndarray:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(point))
        noise = self.right - self.matrix @ point + EPS * self._terms(point) * signs
        # The second pass removes what the first put into the null space.
        return np.abs(self.solve(self.matrix @ self.solve(noise)))
