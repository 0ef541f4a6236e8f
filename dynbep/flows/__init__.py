"""Flows, for `dynbep.simulate`."""

from .._method.method import Flow
from ._flows import FBF, ForwardBackward, HeavyBall, Penalty

__all__ = ["FBF", "Flow", "ForwardBackward", "HeavyBall", "Penalty"]
