"""Many inequalities that differ only in a smooth force on x, such as those along a path.

Neighbours mostly share their face. So one member is solved from the last one's face, and its factors then serve all the
others at once, by chord steps. Each member that they bring to rest, to rounding, is solved.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.arrays import ROUNDING
from .._base.budget import Budget
from .._linalg import host_matrices as matrices
from .._linalg.factors import Breakdown, fills_in
from .._linalg.host_matrices import Matrix
from .faces import Face
from .inequality import Inequality
from .polish import polish
from .rays import proves_unsolvable, steepest_ray
from .single import first_solution

# So many members are tried on one face, for up to so many chord steps.
_NEIGHBOURS = 200
_CHORD_STEPS = 30
_EXCHANGES = 10
# A nonlinear member is linearised up to so many times. After so many members have failed, the rest are left.
_LINEARISATIONS = 8
_MOST_FAILURES = 10
# A face's rounding stands for that of a member whose terms are within this factor of its own.
_ALIKE = 30.0


class Family(NamedTuple):
    # What all members share. It is affine, and x is its first coordinates.
    frame: Inequality
    # For some members and an x of each: their own forces, and the sizes of those forces' terms.
    forces: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    # For one member and an x: a monotone matrix, which is that force's Jacobian if the family `is_affine`.
    slope: Callable[[int, np.ndarray], Matrix]
    is_affine: bool

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, [(0, 0), (0, self.frame.size - rows.shape[1])])

    def linearized(self, members: np.ndarray, x: np.ndarray) -> list[Inequality]:
        """At x, all with the slope of the first."""
        frame, slope = self.frame, self.slope(members[0], x)
        matrix = matrices.assemble(frame.size, [(0, 0, frame.matrix), (0, 0, slope)])
        forces, terms = self.forces(members, np.tile(x, (len(members), 1)))
        offsets = frame.offset + self._padded(forces - slope @ x)
        sizes = np.abs(frame.offset) + self._padded(terms)
        return [
            frame.replace(matrix=matrix, offset=offset, offset_sizes=size)
            for offset, size in zip(offsets, sizes, strict=True)
        ]

    def on_face(self, face: Face, members: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The x of each, and whether that solves it."""
        frame = self.frame
        z = np.tile(face.z, (len(members), 1))
        last = np.full(len(members), np.inf)
        for _ in range(_CHORD_STEPS):
            x = z[:, :n]
            own, own_terms = map(self._padded, self.forces(members, x))
            forces = z @ frame.matrix.T + frame.offset + own
            terms = (
                np.abs(z) @ frame.sizes.T
                + np.abs(frame.offset)
                + own_terms
                + face.allowed / ROUNDING / _ALIKE
            )
            is_alike = ((terms <= _ALIKE * terms[0]) & (terms[0] <= _ALIKE * terms)).all(axis=1)
            is_at_rest = (np.abs(frame.unbalanced(z, forces)) <= face.allowed).all(axis=1)
            steps = face.refined(-forces.T).T
            lengths = np.abs(steps[:, face.free] / face.units).max(axis=1, initial=0.0)
            if not (~is_at_rest & (lengths < last / 2)).any():
                break
            last = lengths
            z = frame.clip(z + steps)
        return x, is_alike & is_at_rest


def _face_of(problem: Inequality, last: Face | None, start: np.ndarray) -> Face | None:
    budget = Budget()
    if last is not None and (face := polish(problem, last.z, last.free, budget, _EXCHANGES)):
        return face
    return first_solution(problem, np.pad(start, (0, problem.size - len(start))), budget, patience=1)


def _unsolvable(family: Family, members: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Those for which the first one's ray shows it."""
    problems = family.linearized(members, x)
    ray = steepest_ray(problems[0], Budget())
    return np.array([ray is not None and proves_unsolvable(each, ray) for each in problems])


def solutions_of(family: Family, members: np.ndarray, start: np.ndarray) -> dict[int, np.ndarray | None]:
    """The x of those members that were solved, in their order from the `start`. None says that there is none."""
    found: dict[int, np.ndarray | None] = {}
    face: Face | None = None
    x = start
    failures = tries = 0
    while len(members) and failures < _MOST_FAILURES:
        near = members[:_NEIGHBOURS]
        following = None
        with np.errstate(all="ignore"), contextlib.suppress(Breakdown):
            (problem,) = family.linearized(near[:1], x)
            if fills_in(problem.matrix):
                break
            if (following := _face_of(problem, face, x)) is not None:
                face, x = following, following.z[: len(x)]
                points, is_solved = family.on_face(face, near, len(x))
                found.update(zip(near[is_solved], points[is_solved], strict=True))
            elif family.is_affine:
                found.update(dict.fromkeys(near[_unsolvable(family, near, x)]))
        tries = 0 if near[0] in found else tries + 1
        if tries and (following is None or tries >= _LINEARISATIONS):
            members, failures, tries = members[1:], failures + 1, 0
        members = members[~np.isin(members, list(found))]
    return found
