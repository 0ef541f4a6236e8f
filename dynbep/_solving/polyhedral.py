"""The exact route: affine levels, perhaps with L1 terms, on a polyhedron.

One lower-level solution shows which constraints bind at all of them, and so describes the whole
solution set as a polyhedron. The upper level is then one more affine problem on that.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from .._inner.constraints import Constraints
from .._inner.parts import Parts
from .._inner.qp import HostPolyhedron, widened
from .._numerics import spectra
from .._numerics.arrays import DENSE_LIMIT, EPS
from .._numerics.linear import Gram
from .._outcomes import Status
from . import affine_vi
from .affine_vi import AffineVI, Answer
from .selection import Selection

_METHOD = "two quadratic programs and an active-set polish"


def applies(lower: Parts, upper: Parts, constraints: Constraints) -> bool:
    both = lower + upper
    return not (both.nonlinear or both.distances or both.entropy is not None or constraints.curved)


class _MatrixFree(Exception):
    """A large operator has no entries to give to a QP solver."""


def _entries(matrix: Any) -> Any:
    if isinstance(matrix, scipy.sparse.linalg.LinearOperator):
        if not spectra.is_small(matrix):
            raise _MatrixFree
        matrix = spectra.to_dense(matrix)
    return sp.csr_array(matrix)


def _lift(parts: Parts, n: int, region: HostPolyhedron) -> AffineVI:
    """The level as an affine problem on `region`, whose first n coordinates are x.

    A least-squares term gets its residual as new coordinates, which spares its condition number the
    squaring. An L1 term gets its absolute values.
    """
    plain = parts.replace(linear=tuple(pair for pair in parts.linear if not isinstance(pair[1], Gram)))
    width = region.rows.shape[1]
    curvature, offset = [np.zeros(width)], [plain.host_constant(n), np.zeros(width - n)]
    for weight, term in parts.linear:
        if isinstance(term, Gram):
            factor = _entries(term.factor.host())
            count, size = factor.shape[0], np.abs(factor.data).max(initial=0.0) or 1.0
            rows = sp.hstack([widened(factor / size, width), -sp.eye_array(count)])
            region = region.with_rows(rows, np.broadcast_to(term.target, count) / size, True)
            curvature.append(np.full(count, float(weight) * size**2))
            offset.append(np.zeros(count))
            width += count
    if parts.l1 is not None:
        weights = np.broadcast_to(parts.l1, n)
        chosen = sp.eye_array(n, width, format="csr")[weights > 0]
        count = chosen.shape[0]
        rows = sp.block_array([[chosen, -sp.eye_array(count)], [-chosen, -sp.eye_array(count)]])
        region = region.with_rows(rows, np.zeros(2 * count), False)
        curvature.append(np.zeros(count))
        offset.append(weights[weights > 0])
        width += count
    matrix = _entries(plain.host_matrix(n))
    matrix.resize((width, width))
    if any(each.any() for each in curvature):
        matrix = matrix + sp.diags_array(np.concatenate(curvature))
    return AffineVI(matrix, np.concatenate(offset), region)


def _solution_sets(lower: AffineVI, known: Answer) -> Iterator[tuple[HostPolyhedron, Any, float]]:
    """Descriptions of the solution set, the cheapest first, each in the coordinates (x, multipliers).

    With each come the rows whose multipliers are among the coordinates, and its own relative error.
    """
    region, matrix = lower.region, lower.matrix
    force = max(np.abs(lower.offset).max(), np.abs(matrix @ known.x).max(), 1e-6)
    slack = (region.bounds - region.rows @ known.x) / max(np.abs(known.x).max(), 1e-6)
    seen: list[tuple[bool, np.ndarray]] = []
    for threshold, careful in ((1e-8, False), (1e-8, True), (1e-12, False), (1e-12, True)):
        binding = region.equal | (known.multipliers > threshold * force)
        if any(careful == flag and np.array_equal(binding, other) for flag, other in seen):
            continue
        seen.append((careful, binding))
        face, kept, point = HostPolyhedron(region.rows, region.bounds, binding), None, known.x
        if lower.symmetric:
            used = np.diff(matrix.indptr) > 0
            face = face.with_rows(matrix[used], (matrix @ known.x)[used], True)
        else:
            kept = binding | (slack <= threshold)
            point = np.r_[known.x, known.multipliers[kept]]
            face = face.with_rows(sp.hstack([matrix, region.rows[kept].T]), -lower.offset, True)
            signed = len(known.x) + np.flatnonzero(~region.equal[kept])
            face = face.with_rows(
                -sp.eye_array(len(point), format="csr")[signed], np.zeros(len(signed)), False
            )
            if careful and (kept & ~binding).any():
                # Without strict complementarity, solutions also share the symmetric part's value.
                part = sp.csr_array(matrix + matrix.T)
                part.data[np.abs(part.data) < 100 * EPS * np.abs(matrix.data).max()] = 0
                face = face.with_rows(part, part @ known.x, True)
        error = 0.0
        if careful and len(point) <= 2 * DENSE_LIMIT and face.equal.any():
            face, error = _orthonormal(face, point)
        yield face, kept, error


def _orthonormal(face: HostPolyhedron, point: np.ndarray) -> tuple[HostPolyhedron, float]:
    """The same set through `point` with orthonormal equations, and the relative error that rounding leaves."""
    _, values, basis = np.linalg.svd(face.rows[face.equal].toarray(), full_matrices=False)
    real = values > 10 * np.sqrt(len(point)) * EPS * values[0]
    rest = HostPolyhedron(face.rows[~face.equal], face.bounds[~face.equal], face.equal[~face.equal])
    return rest.with_rows(basis[real], basis[real] @ point, True), EPS * values[0] / values[real].min(
        initial=np.inf
    )


def select(lower: Parts, upper: Parts, constraints: Constraints, n: int) -> Selection | None:
    """The answer with its certificate, a proof that there is none, or None if this route cannot tell."""
    try:
        return _select(lower, upper, constraints, n)
    except _MatrixFree:
        return None


def _select(lower_parts: Parts, upper_parts: Parts, constraints: Constraints, n: int) -> Selection | None:
    lower, units = affine_vi.equilibrate(_lift(lower_parts, n, HostPolyhedron.of(constraints, n)))
    known = affine_vi.solve(lower)
    if known.outcome == "no_solution":
        return Selection(Status.NO_SOLUTION, np.full(n, np.nan), np.full(n, np.nan), _METHOD)
    if known.outcome != "solved":
        return None
    width = len(known.x)
    for face, kept, face_error in _solution_sets(lower, known):
        # The upper level needs x in the user's coordinates. The others may keep any convenient size.
        length = float(np.median(units.x))
        stretch = np.r_[units.x[:n], np.full(face.rows.shape[1] - n, length)]
        rows = sp.csr_array(
            (face.rows.data / stretch[face.rows.indices], face.rows.indices, face.rows.indptr),
            face.rows.shape,
        )
        lifted = _lift(upper_parts, n, HostPolyhedron(rows, face.bounds, face.equal))
        upper, upper_units = affine_vi.equilibrate(lifted)
        best = affine_vi.solve(upper)
        if best.outcome == "no_solution":
            return Selection(Status.UNBOUNDED, (units.x * known.x)[:n], np.full(n, np.nan), _METHOD)
        if best.outcome != "solved":
            continue
        point = upper_units.x * best.x
        scaled, multipliers = point[: len(stretch)] / stretch, known.multipliers
        if kept is not None:
            multipliers = np.zeros(len(kept))
            multipliers[kept] = scaled[width:]
        lower_residual = lower.violation(scaled[:width], multipliers)
        if lower_residual > 1e-11:
            continue
        x = point[:n]
        added = slice(len(face.bounds), None)
        force = lifted.matrix @ point + lifted.offset
        force += lifted.region.rows[added].T @ (upper_units.multipliers * best.multipliers)[added]
        error = np.linalg.norm((upper_units.x * best.uncertainty)[:n]) + face_error * np.linalg.norm(x)
        if kept is None or face_error:
            error += np.linalg.norm((units.x * known.uncertainty)[:n])
        x = np.clip(x, constraints.lower, constraints.upper)
        size = float(max(np.linalg.norm(x), 1e-3 * np.linalg.norm(upper_units.x[:n]) / np.sqrt(n)))
        upper_residual = upper.violation(best.x, best.multipliers)
        return Selection(
            Status.CONVERGED, x, 0.0 - force[:n], _METHOD, 3 * error, size, lower_residual, upper_residual
        )
    return None
