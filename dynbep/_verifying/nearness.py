"""What a Tikhonov point w says of the distance from x to an answer.

No solution is better than w, and x falls short of w by δ = ⟨A(w), x − w⟩. Where A is flat, a point that is δ from the
best may lie anywhere. So δ must be a tie, or A must curve enough to turn δ into a distance.
"""

import numpy as np

from .certificate import Certificate, Tikhonov, require_conclusive
from .forces import Forces, image_lengths, subgradient_sizes, work
from .jacobian import MOST_COLUMNS, written_out
from .levels import WrittenLevel, WrittenTerm

# A shortfall below this share of the upper level's work is a tie. Much nearer to x, w is lost in rounding.
_TIE = 3e-9
# The distance that is proved, as a share of the length of x. It is coarse, as it goes with the root of δ.
_COARSE = 0.1
# Less curvature than this share of a term's slope, over its length, may be rounding. Its inverse stands for a kink.
_LEAST_BEND = 1e-8


def require_near_answer(
    level: WrittenLevel, certificate: Certificate, evidence: Tikhonov, forces: Forces, counted: np.ndarray
) -> None:
    """`forces` are the upper `level`'s at w. All solutions agree outside the `counted` coordinates."""
    w = evidence.point
    x = certificate.point
    shortfall = float(forces.total @ (x - w))
    if shortfall <= _TIE * work(forces.terms * counted, x if x.any() else x + certificate.length):
        return
    needed = shortfall / (_COARSE * certificate.length) ** 2
    require_conclusive(
        _has_modulus(level, evidence, counted, needed),
        "the upper level is too flat for a Tikhonov point to show that x is near its choice",
    )


def _has_modulus(level: WrittenLevel, evidence: Tikhonov, counted: np.ndarray, needed: float) -> bool:
    w = evidence.point
    bends = [
        (term.image, _curvatures(term, y, w))
        for term, y in level.split(evidence.upper_subgradients)
        if term.separable and not term.is_set
    ]
    diagonal = level.diagonal + sum(image.transposed(each) for image, each in bends if image.matrix is None)
    if (diagonal[counted] >= needed).all():
        return True
    (columns,) = np.nonzero(counted)
    if len(columns) > MOST_COLUMNS:
        return False
    slopes = written_out(level, w, columns)
    for row, index in zip(slopes, columns, strict=True):
        unit = (np.arange(len(w)) == index).astype(float)
        for image, each in bends:
            row += image.transposed(each * image(unit))[columns]
    try:  # unlike eigenvalues, Cholesky's factors keep their digits in mixed units
        factor = np.linalg.cholesky((slopes + slopes.T) / 2 - needed * np.eye(len(columns)))
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(factor).all())


def _curvatures(term: WrittenTerm, y: np.ndarray, w: np.ndarray) -> np.ndarray:
    """For each entry, the lesser of its two sides. The prox moves by 1/(1 + step·curvature) of its argument's move."""
    v = term.image(w)
    y = y if term.gradient is None else term.gradient(v)
    length = image_lengths(term, w, 0 * w)
    step = length / subgradient_sizes(term, y, 0 * w)
    moves = (np.abs(term.prox(v + step * y + side * _COARSE * length, step) - v) for side in (1, -1))
    bend = _COARSE * length / np.maximum(*moves) - 1
    return np.where(bend > _LEAST_BEND, np.minimum(bend, 1 / _LEAST_BEND), 0.0) / step
