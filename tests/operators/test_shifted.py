import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import dynbep
from dynbep import bifunctions, functions, sets

RANDOM = np.random.default_rng(0)
MATRIX, CENTER, X = RANDOM.normal(size=(3, 4)), RANDOM.normal(size=4), RANDOM.normal(size=4)
FUNCTIONS = {
    "l1": functions.L1Norm(),
    "l1 of a matrix": functions.L1Norm(matrix=MATRIX),
    "groups": functions.GroupNorm([0, 0, 1, 1]),
    "least squares": functions.LeastSquares(MATRIX, [1, 2, 3]),
    "sum": functions.Quadratic(MATRIX.T @ MATRIX)
    + 2 * functions.SquaredDistance(1.0)
    + functions.TotalVariation(4),
    "own": functions.Smooth(lambda x: jnp.sum(jnp.cosh(x))),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_shift_moves_the_values_the_prox_and_the_answer(name):
    function = FUNCTIONS[name]
    moved = function.shifted(CENTER)
    assert float(moved(X + CENTER)) == approx(float(function(X)))
    assert np.array(moved.prox(X + CENTER, 0.3) - function.prox(X, 0.3)) == approx(CENTER, abs=1e-9)

    def answer(function, center):
        levels = function, functions.SquaredDistance(X + center)
        domain = sets.Hyperplane(np.ones(4), 1 + np.sum(center))
        return dynbep.solve(dynbep.BilevelProblem(*map(bifunctions.Potential, levels), domain))

    found = answer(moved, CENTER)
    assert found.status == "converged" and found.x == approx(
        CENTER + answer(function, 0 * CENTER).x, abs=1e-7
    )


def test_a_shift_keeps_the_closed_form_and_moves_the_conjugate():
    moved = functions.L1Norm().shifted(2.0)
    assert moved._parts().terms[0][1].coordinatewise and repr(moved) == "L1Norm().shifted(2)"
    assert float(moved.conjugate([0.5, -1.0])) == approx(-1)
    with pytest.raises(ValueError, match="center"):
        FUNCTIONS["least squares"].shifted([1, 2])
