"""Sparse quadratic programs with dependent rows, whose factors need pivoting near the end."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import dynbep
from dynbep import functions, sets
from dynbep.bifunctions import Potential

# Maros and Mészáros, "A repository of convex quadratic programming problems".
OPTIMA = {
    "QSCORPIO": 1880.5096,
    "QBORE3D": 3100.2008,
    "QBRANDY": 28375.115,
    "QGFRDXPN": 1.0079059e11,
    "QFFFFF80": 873147.47,
}


def least(hessian, linear, domain):
    x = dynbep.solve(dynbep.EquilibriumProblem(Potential(functions.Quadratic(hessian, linear)), domain)).x
    return x @ (hessian @ x / 2 + linear)


@pytest.mark.parametrize("seed", [0, 4, 8])
def test_a_network_with_a_few_quadratic_costs(seed):
    random, nodes, n = np.random.default_rng(seed), 120, 260
    tails = np.r_[np.arange(nodes), random.integers(nodes, size=n - nodes)]
    heads = (tails + np.r_[np.ones(nodes, int), random.integers(1, 8, n - nodes)]) % nodes
    rows = sp.csr_array((np.repeat([1.0, -1.0], n), (np.r_[tails, heads], np.tile(np.arange(n), 2))))
    x = 10 ** random.uniform(0, 5, n) * (random.random(n) < 0.45)
    hessian = sp.diags_array(10.0 * (random.random(n) < 0.05))
    linear = (
        rows.T @ (1e5 * random.normal(size=nodes)) + (x == 0) * 10 ** random.uniform(0, 4, n) - hessian @ x
    )
    found = least(hessian, linear, sets.Polyhedron(A_eq=rows, b_eq=rows @ x, lower=0))
    assert found == pytest.approx(x @ (hessian @ x / 2 + linear), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMA)
def test_a_published_optimum(name, cases):
    data = scipy.io.loadmat(cases / "maros-meszaros" / f"{name}.mat", spmatrix=False)
    n = data["A"].shape[1]
    low, high, linear = (data[key].ravel().astype(float) for key in "luq")
    low, high = np.where(low < -9e19, -np.inf, low), np.where(high > 9e19, np.inf, high)
    bounds = low[-n:], high[-n:]
    rows, low, high = sp.csr_array(data["A"], dtype=float)[:-n], low[:-n], high[:-n]
    is_equation = low == high
    below, above = (np.isfinite(each) & ~is_equation for each in (low, high))
    inequalities = sp.vstack([rows[above], -rows[below]]), np.r_[high[above], -low[below]]
    domain = sets.Polyhedron(*inequalities, rows[is_equation], high[is_equation], *bounds)
    found = least(sp.csr_array(data["P"], dtype=float), linear, domain) + data["r"].item()
    assert found == pytest.approx(OPTIMA[name], rel=1e-7)
