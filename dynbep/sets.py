"""Closed convex sets. Each has `project(x)`, `support(p)` and `contains(x)`."""

from ._operators.compound_sets import Intersection, Polyhedron, Product
from ._operators.set_base import ConvexSet
from ._operators.simple_sets import Ball, Box, Halfspace, Hyperplane, Projected, Reals, Simplex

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
