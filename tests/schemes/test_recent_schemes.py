import itertools

import numpy as np
import pytest
from helpers import distance

import discrete
import dynbep
from dynbep import bifunctions, catalog, functions
from tests.generators.loop_problems import setting
from tests.generators.numpy_loops import NAMES, NEED_A_POTENTIAL


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_matches_its_loop(name):
    problem, loops = setting(12, name in NEED_A_POTENTIAL)
    run = dynbep.iterate(problem, getattr(discrete, name)(), start=loops.start, steps=40, save="all")
    np.testing.assert_allclose(
        run.x[1:], list(itertools.islice(getattr(loops, name)(), 40)), rtol=0, atol=1e-9
    )
    assert np.abs(dynbep.solve(problem).x).max() == 1  # a bound is active


def test_primal_dual_refuses_a_rotation():
    with pytest.raises(ValueError, match="not symmetric"):
        dynbep.iterate(catalog.skew_box(12), discrete.PrimalDual())


@pytest.mark.parametrize("name", NEED_A_POTENTIAL[:-1])
def test_a_rotation_gets_a_warning(name):
    with pytest.warns(dynbep.DynbepWarning, match=name):
        dynbep.iterate(catalog.skew_box(12), getattr(discrete, name)(), steps=1, throw=False)


def test_primal_dual_takes_total_variation():
    image, seen = np.random.default_rng(0).random(12), [0, 3, 5, 6, 8, 11]
    levels = (
        functions.LeastSquares(np.eye(12)[seen], image[seen]),
        functions.TotalVariation((3, 4)) + 0.1 * functions.SquaredDistance(0),
    )
    problem = dynbep.BilevelProblem(*map(bifunctions.Potential, levels))
    assert (
        distance(
            dynbep.iterate(problem, discrete.PrimalDual(0.1), steps=20_000).final, dynbep.solve(problem).x
        )
        < 1e-7
    )
