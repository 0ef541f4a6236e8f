"""Variational inequalities on a box, and their solvers on the host.

`lifting.py` states an `Inequality`. `single.py` has a solver propose a point, and `polish.py` takes that to a `Face`.

The words used throughout:

force
    The value of the operator at z. For a minimisation, the gradient of the Lagrangian.
terms
    For each equation, the sum of the absolute values of what is added up in it. EPS times that is its rounding error.
movable, free
    A coordinate is movable if its two bounds differ, and free if it is also not held on one of them.
face
    A choice of the free coordinates, which is the complement of an active set.
piece
    A nonlinear part of the operator: a user's function, or equations with a proximal map.
"""
