"""Closed convex sets. Each has `project(x)`, `support(p)` and `contains(x)`."""

from ._base import ConvexSet
from ._compound import Intersection, Polyhedron, Product
from ._cones import L1Ball, SecondOrderCone, SemidefiniteCone
from ._simple import Ball, Box, Halfspace, Hyperplane, Projected, Reals, Simplex

__all__ = [
    "Ball",
    "Box",
    "ConvexSet",
    "Halfspace",
    "Hyperplane",
    "Intersection",
    "L1Ball",
    "Polyhedron",
    "Product",
    "Projected",
    "Reals",
    "SecondOrderCone",
    "SemidefiniteCone",
    "Simplex",
]
