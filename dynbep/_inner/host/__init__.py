"""Variational inequalities on a box, and their solvers on the host."""
