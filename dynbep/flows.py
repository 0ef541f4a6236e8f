"""Flows, for `dynbep.simulate`."""

from ._dynamics.flows import FBF, ForwardBackward, HeavyBall, Penalty
from ._dynamics.method import Flow

__all__ = ["FBF", "Flow", "ForwardBackward", "HeavyBall", "Penalty"]
