"""Flows, for `dynbep.simulate`."""

from ._douglas_rachford import DouglasRachford
from ._fast_ogda import FastOGDA
from ._fbf import FBF
from ._forward_backward import ForwardBackward
from ._heavy_ball import HeavyBall
from ._penalty import Penalty
from ._regularized_newton import RegularizedNewton
from ._trigs import TRIGS
from ._vanishing_damping import VanishingDamping

__all__ = [
    "FBF",
    "TRIGS",
    "DouglasRachford",
    "FastOGDA",
    "ForwardBackward",
    "HeavyBall",
    "Penalty",
    "RegularizedNewton",
    "VanishingDamping",
]
