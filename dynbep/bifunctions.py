"""Bifunctions. Each has `f(x, y)`, `operator`, `resolvent`, `prox` and `fitzpatrick`."""

from ._operators.bifunction_base import Bifunction
from ._operators.bifunctions import Affine, BilinearSaddle, General, Mixed, Nash, Operator, Potential, Saddle

__all__ = [
    "Affine",
    "Bifunction",
    "BilinearSaddle",
    "General",
    "Mixed",
    "Nash",
    "Operator",
    "Potential",
    "Saddle",
]
