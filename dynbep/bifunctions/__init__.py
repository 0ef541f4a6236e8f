"""Bifunctions. Each has `f(x, y)`, `operator`, `resolvent`, `prox` and `fitzpatrick`."""

from ._base import Bifunction
from ._differentiated import General, Nash, Saddle
from ._kinds import Affine, BilinearSaddle, Mixed, Operator, Potential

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
