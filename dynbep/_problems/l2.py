"""Functions on an interval as Euclidean coordinates."""

from collections.abc import Callable

import equinox as eqx
import numpy as np

from .._base.arguments import as_array, as_count, as_point
from .._base.arrays import Array, ArrayLike
from .._operators.calls import call


class L2(eqx.Module):
    """The space L²(a, b), sampled at Gauss–Legendre nodes.

    The coordinates √wᵢ·x(tᵢ) have the dot product ∫x·y, so every set and bifunction applies to them
    as it stands.

    Parameters
    ----------
    a, b : float
        The ends of the interval.
    nodes : int
        The number of coordinates.
    """

    t: np.ndarray
    weights: Array

    def __init__(self, a: float = 0.0, b: float = 1.0, nodes: int = 64) -> None:
        from scipy.special import roots_legendre

        a = float(as_array(a, "a", (0,)))
        b = float(as_array(b, "b", (0,)))
        if not a < b:
            raise ValueError(f"`a` must be below `b`, but they are {a:g} and {b:g}.")
        points, weights = roots_legendre(as_count(nodes, "nodes"))
        self.t = a + (b - a) * (points + 1) / 2
        self.weights = weights * (b - a) / 2

    def __repr__(self) -> str:
        middle = (self.t[0] + self.t[-1]) / 2
        half = self.weights.sum() / 2
        # The ends come back from the nodes, up to rounding at the scale of the interval.
        digits = 12 - int(np.log10(abs(middle) + half))
        return call(
            "L2", round(middle - half, digits) + 0.0, round(middle + half, digits) + 0.0, nodes=self.dim
        )

    @property
    def dim(self) -> int:
        return len(self.t)

    def coordinates(self, function: Callable[[float], ArrayLike] | float) -> np.ndarray:
        """The coordinates of a function of t, or of a constant."""
        values = [function(t) for t in self.t] if callable(function) else function
        return np.sqrt(self.weights) * as_point(values, "function", self.dim)

    def values(self, x: ArrayLike) -> Array:
        """The values at the nodes `t` of the function with the coordinates `x`."""
        return as_point(x, "x", self.dim) / np.sqrt(self.weights)

    def function(self, x: ArrayLike) -> Callable[[ArrayLike], np.ndarray]:
        """The function with the coordinates `x`: the polynomial through its values at the nodes."""
        from scipy.interpolate import BarycentricInterpolator

        return BarycentricInterpolator(self.t, np.asarray(self.values(x)), rng=0)
