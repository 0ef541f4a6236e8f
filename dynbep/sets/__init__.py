"""Closed convex sets. Each has `project(x)`, `support(p)` and `contains(x)`."""

from ._base import ConvexSet
from ._compound import Intersection, Polyhedron, Product
from ._simple import Ball, Box, Halfspace, Hyperplane, Projected, Reals, Simplex

__all__ = [
    "Ball",
    "Box",
    "ConvexSet",
    "Halfspace",
    "Hyperplane",
    "Intersection",
    "Polyhedron",
    "Product",
    "Projected",
    "Reals",
    "Simplex",
]
