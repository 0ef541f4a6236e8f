"""Convex functions. Each has `phi(x)`, `prox(x, step)` and `conjugate(p)`."""

from ._base import Function
from ._callables import Proximal, Smooth
from ._distances import Distance, SquaredDistance
from ._entropy import Entropy
from ._norms import L1Norm
from ._quadratic import LeastSquares, Quadratic

__all__ = [
    "Distance",
    "Entropy",
    "Function",
    "L1Norm",
    "LeastSquares",
    "Proximal",
    "Quadratic",
    "Smooth",
    "SquaredDistance",
]
