"""Whether an answer, or its prices, are the only ones. It is found out when it is first asked.

Near a solution of a monotone affine inequality, the others fill a cone. If that holds any direction, then one of
two opposite random vectors has a projection on it that is not zero, by Moreau's decomposition (Bauschke and
Combettes, Convex Analysis and Monotone Operator Theory in Hilbert Spaces, chapter 6).
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .._base.budget import Budget, OutOfTime
from .._inequalities.inequality import Inequality
from .._inequalities.pieces import ProximalPiece
from .._inequalities.single import first_solution
from .._linalg import host_matrices as matrices
from .._linalg.factors import Breakdown
from .._problems import scales
from .._problems.posed import Posed
from .._verifying.certificate import Certificate
from .._verifying.jacobian import is_semidefinite
from .._verifying.reading import read
from .._verifying.verify import check
from ..bifunctions._base import Bifunction
from .candidates import Pair
from .lift import lift
from .search import search
from .solution_set import held_by_pieces

# A multiplier or a force below this share of its terms is rounding. Above it, it may be a near-tie.
_ON_BOUND = 1e-12
# A change of a price or of x below this share of the random vector is zero.
_ZERO = 1e-7
# A search for another answer has this `tol`, and each question may take this long.
_TOLERANCE = _ZERO / 10
_SECONDS = 10.0
# Two answers differ if by this many times their errors, and on curved data by the second share of their length.
_CLEAR = 100.0
_TANGENT = 1e-4
# A slope that changes by the second share over a move of the first has a kink.
_KINK_MOVE = 1e-7
_KINK_CHANGE = 1e-2
# Shares of the length of x at which another answer is looked for.
_MOVES = (1e-1, 1e-2, 1e-3)


class _Undecided(Exception):
    """A projection on the cone was not found."""


@dataclass(frozen=True, eq=False)
class Uniqueness:
    posed: Posed
    # The answer in the model's coordinates.
    z: np.ndarray
    certificate: Certificate

    def of_prices(self) -> bool | None:
        try:
            with Budget(_SECONDS) as budget, np.errstate(all="ignore"):
                model = lift(self.posed, self.certificate.anchor, budget)
                lower = model.whole_lower.tuned(self.z)
                z = lower.clip(self.z)
                if _has_kink(lower, z, proximal_only=True):
                    return None
                # The lifting's own unknowns may change with the multipliers.
                moving = lower.dual | (np.arange(len(z)) >= model.width)
                return _other_solution(lower, z, moving, model.prices, budget) is None
        except (OutOfTime, Breakdown, _Undecided):
            return None

    def of_answer(self) -> bool | None:
        statement = self.posed.statement
        levels = [statement.lower] if statement.upper is None else [statement.lower, statement.upper]
        if any(_is_strict(level, self.posed.dim) for level in levels) and not statement.lower._doubted:
            return True
        try:
            with Budget(_SECONDS) as budget, np.errstate(all="ignore"):
                return self._by_projections(budget) if statement.upper is None else self._by_cone(budget)
        except (OutOfTime, Breakdown, _Undecided):
            return None

    def _by_projections(self, budget: Budget) -> bool | None:
        """Points on opposite sides of x both project on it only if there is no other solution."""
        x = self.z[: self.posed.dim]
        length = self.certificate.length
        move = np.random.default_rng(0).normal(size=len(x)) * length / np.sqrt(len(x))
        stays = []
        for anchor in (x + move, x - move):
            model, ruling, *_ = search(self.posed, anchor, _TOLERANCE, budget)
            if model is None or not ruling.status.ok:
                stays.append(False)
                continue
            # Coordinates may have very different units, so each is held against its own error.
            doubt = _CLEAR * (self.certificate.error[: len(x)] + ruling.error) + _ON_BOUND * length
            gap = np.abs(ruling.z[: len(x)] - x)
            # Where a curved set only touches the solutions, rounding moves a point by its square root.
            is_far = np.linalg.norm(gap) > _TANGENT * length or not model.whole_lower.pieces
            if is_far and (gap > doubt).any():
                return False
            stays.append(not (gap > doubt).any())
        return all(stays) or None

    def _by_cone(self, budget: Budget) -> bool | None:
        """Solve again for the linearised solution set, and look there for a direction that leads to other answers."""
        model, ruling, *_ = search(self.posed, self.certificate.anchor, _TOLERANCE, budget)
        pair = ruling.candidate
        certificate = ruling.certificate
        if model is None or certificate is None or not ruling.status.ok or not isinstance(pair, Pair):
            return None
        face = pair.selected
        is_affine = not (pair.selection.witness.problem.pieces or face.problem.pieces)
        change = None
        if not pair.selection.is_isolated:
            change = _other_solution(face.problem, face.z, face.problem.movable, np.arange(model.n), budget)
            if change is None and not self._is_semidefinite(certificate):
                return None
        if is_affine:
            return change is None
        if change is None:
            return True if _shows_all_solutions(pair) else None
        return False if self._has_answer_along(change[: model.n], certificate) else None

    def _is_semidefinite(self, certificate: Certificate) -> bool:
        """A level may be monotone on the domain only. Its solutions then need not agree in (J + Jᵀ)z."""
        levels = read(self.posed, certificate.anchor)
        x = certificate.point
        everywhere = np.ones(len(x), bool)
        return all(
            level.monotone_everywhere or is_semidefinite(level, x, everywhere)
            for level in (levels.lower, levels.upper)
        )

    def _has_answer_along(self, change: np.ndarray, certificate: Certificate) -> bool:
        """A linearisation can be flat where the problem is not, so the verifier must accept a second answer."""
        levels = read(self.posed, certificate.anchor)
        move = change * certificate.length / np.linalg.norm(change)
        # A user's function that is flat to a high order would pass over a short move.
        has_function = levels.lower.nonlinear is not None or levels.upper.nonlinear is not None
        for share in _MOVES[:1] if has_function else _MOVES:
            other = dataclasses.replace(certificate, point=certificate.point + share * move)
            if check(levels, other).verdict == "holds":
                return True
        return False


def _shows_all_solutions(pair: Pair) -> bool:
    """Whether the linearisation of a nonlinear problem has lost none."""
    selection = pair.selection
    # With the multipliers of its pieces held, a level that is not symmetric may have.
    is_whole = selection.is_symmetric or selection.is_isolated or not selection.witness.problem.pieces
    return is_whole and not any(
        _has_kink(each.problem, each.z) for each in (selection.witness, pair.selected)
    )


def _is_strict(level: Bifunction, n: int) -> bool:
    """Whether the level is strictly monotone by its data."""
    parts = scales.parts_of(level)
    has_strict_term = any(term.function._strictly_convex and term.coordinatewise for _, term in parts.terms)
    return has_strict_term or bool(scales.modulus(level, n) > 0)


def _has_kink(problem: Inequality, z: np.ndarray, proximal_only: bool = False) -> bool:
    """There a Jacobian shows one side only."""
    move = _KINK_MOVE * np.abs(z[~problem.dual]).max() * np.random.default_rng(0).normal(size=len(z))
    for _, piece in problem.pieces:
        if isinstance(piece, ProximalPiece):
            if piece.has_kink(z):
                return True
        elif not proximal_only:
            here, *nearby = (
                matrices.tidy(piece.slope(each, 0.0)[0][0][1]) for each in (z, z + move, z - move)
            )
            if any(abs(each - here).max() > _KINK_CHANGE * abs(here).max() for each in nearby):
                return True
    return False


def _other_solution(
    problem: Inequality, z: np.ndarray, moving: np.ndarray, watched: np.ndarray, budget: Budget
) -> np.ndarray | None:
    """A change of the `moving` coordinates that keeps z a solution to first order, and alters a `watched` one."""
    cone, units = _cone_of_changes(problem, z, moving)
    target = np.zeros(cone.size)
    target[watched] = np.random.default_rng(0).normal(size=len(watched))
    for sign in (1, -1):
        face = first_solution(cone.replace(offset=sign * target), 0 * target, budget)
        if face is None:
            raise _Undecided
        if np.abs(face.z[watched]).max() > _ZERO:
            return units * face.z[: len(z)]
    return None


def _cone_of_changes(problem: Inequality, z: np.ndarray, moving: np.ndarray) -> tuple[Inequality, np.ndarray]:
    """The conditions for the projection of minus the offset on that cone, and the units of its coordinates.

    As in solution_set.py, the change is followed by the multipliers of the forces' signs and of the symmetric part.
    """
    force, slope, terms = problem.linearized(z)
    size = len(z)
    units = matrices.balance(slope)
    largest_multiplier = np.abs(z / units)[problem.dual].max(initial=0.0)
    margin = _ON_BOUND * units * np.where(problem.dual, largest_multiplier, 0.0)
    at_lower = z <= problem.lower + margin
    at_upper = z >= problem.upper - margin
    is_pressed = (np.abs(force) > _ON_BOUND * terms) & (at_lower | at_upper)
    kept = problem.movable & ~is_pressed
    moving = moving & kept
    forces = matrices.scaled(slope, units * kept, units * moving)

    # Solutions agree in the symmetric part. The equations of proximal pieces say so themselves.
    plain = units * (moving & ~held_by_pieces(problem))
    curvature = matrices.scaled(slope + slope.T, plain, plain)
    curvature = matrices.with_values(
        curvature, lambda values: np.where(np.abs(values) > _ZERO**2, values, 0.0)
    )
    shared = abs(curvature) @ np.ones(size) > 0

    blocks = [(0, 0, matrices.diagonal(np.ones(size)))]
    blocks += [(size, 0, forces), (0, size, -forces.T)]
    blocks += [(2 * size, 0, curvature), (0, 2 * size, -curvature)]
    may_fall = np.r_[moving & ~at_lower, kept & ~at_lower, shared]
    may_rise = np.r_[moving & ~at_upper, kept & ~at_upper, shared]
    cone = Inequality(
        matrix=matrices.assemble(3 * size, blocks),
        offset=np.zeros(3 * size),
        lower=np.where(may_fall, -np.inf, 0.0),
        upper=np.where(may_rise, np.inf, 0.0),
        dual=np.arange(3 * size) >= size,
    )
    return cone, units
