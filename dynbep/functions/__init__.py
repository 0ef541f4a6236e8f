"""Convex functions. Each has `phi(x)`, `prox(x, step)` and `conjugate(p)`."""

from ._base import Function
from ._callables import Proximal, Smooth
from ._distances import Distance, SquaredDistance
from ._entropy import Entropy
from ._losses import Hinge, Huber, Logistic, MaxAffine
from ._norms import GroupNorm, L1Norm, NuclearNorm, TotalVariation
from ._quadratic import LeastSquares, Quadratic

__all__ = [
    "Distance",
    "Entropy",
    "Function",
    "GroupNorm",
    "Hinge",
    "Huber",
    "L1Norm",
    "LeastSquares",
    "Logistic",
    "MaxAffine",
    "NuclearNorm",
    "Proximal",
    "Quadratic",
    "Smooth",
    "SquaredDistance",
    "TotalVariation",
]
