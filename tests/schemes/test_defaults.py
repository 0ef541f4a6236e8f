import numpy as np
import pytest

import discrete
import dynbep
from dynbep import bifunctions, flows, sets
from tests.generators.default_runs import METHODS, broken_promises, in_units, run


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_units_rescale_a_default_run_and_nothing_more(name):
    cls, factors = METHODS[name], 10 ** np.random.default_rng(len(name)).uniform(-6, 6, 3)
    for linear in (False, True) if name.endswith((".FBF", "Penalization", ".Extragradient")) else (False,):
        plain, scaled = (
            run(in_units(cls.solves == "split", *each, linear=linear), cls(), 30)[0] for each in ((), factors)
        )
        assert plain.ok and np.abs(scaled.x / factors[0] - plain.x).max() < (
            1e-4 if plain.kind == "flow" else 1e-8
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [flows.FBF(), discrete.FBF(), discrete.ProximalSplitting(), discrete.LinesearchExtragradient()]
)
def test_guaranteed_runs_improve(method):
    count, broken = broken_promises(method, 0)
    assert count > 0 and broken == []


def test_splitting_can_circle_where_its_withdrawn_theorem_holds():
    rotation = bifunctions.Affine([[0, 1], [-1, 0]])
    problem = dynbep.BilevelProblem(bifunctions.Affine(0.0), rotation, sets.Reals(2), start=[1.0, 0.0])
    scheme = discrete.ProximalSplitting("1/n", "n", 0.0)
    assert np.linalg.norm(dynbep.iterate(problem, scheme).final) > 0.5
    assert not dynbep.check_hypotheses(problem, scheme).guaranteed
