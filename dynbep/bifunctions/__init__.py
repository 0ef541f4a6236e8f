"""Bifunctions. Each has `f(x, y)`, `operator`, `resolvent`, `prox` and `fitzpatrick`."""

from ._base import Bifunction
from ._kinds import Affine, BilinearSaddle, General, Mixed, Nash, Operator, Potential, Saddle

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
