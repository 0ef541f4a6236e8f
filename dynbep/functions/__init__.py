"""Convex functions. Each has `phi(x)`, `prox(x, step)` and `conjugate(p)`."""

from ._base import Distance, Entropy, Function, L1Norm, LeastSquares, Quadratic, Smooth, SquaredDistance

__all__ = [
    "Distance",
    "Entropy",
    "Function",
    "L1Norm",
    "LeastSquares",
    "Quadratic",
    "Smooth",
    "SquaredDistance",
]
