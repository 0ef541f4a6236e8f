"""Solvers for differential equations, which know nothing of equilibria."""
