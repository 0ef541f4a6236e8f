"""What a scheme says of itself, against what its iterations do."""

import numpy as np
import pytest

import discrete
import dynbep
from dynbep import bifunctions, flows
from dynbep._running import iterate as iteration

TARGET = np.array([2.0, -1.0])
# Every point solves its lower level, so x moves by the upper level alone. Its constant G is 3.
UPPER_ALONE = dynbep.BilevelProblem(
    bifunctions.Affine(0.0), bifunctions.Affine(3.0, -3 * TARGET), start=[0, 0]
)


@pytest.mark.parametrize(
    "name",
    ["BilevelExtragradient", "HybridSteepestDescent", "LinesearchExtragradient", "SequentialAveraging"],
)
def test_the_selection_rate_is_the_share_of_the_way_that_a_step_covers(name):
    cls = getattr(discrete, name)
    run = dynbep.iterate(UPPER_ALONE, cls(), steps=1, save=2)
    rate = cls(**run.schedules).selection_rate(1.0, 3.0)
    np.testing.assert_allclose(run.final, rate * TARGET, rtol=1e-12)


@pytest.mark.parametrize(
    ("scheme", "rule"),
    [
        (discrete.InertialForwardBackward(0.1, 2.0, inertia=0.0), "explicit"),
        (discrete.DouglasRachford(0.1, 2.0, relaxation=1.0), "explicit"),
        (discrete.RegularizedProximalPoint(0.3, 0.5), "implicit"),
    ],
    ids=lambda each: each if isinstance(each, str) else type(each).__name__,
)
def test_a_scheme_takes_euler_steps_along_its_own_flow(scheme, rule):
    problem = dynbep.BilevelProblem(bifunctions.Affine(np.diag([1.0, 0.0])), UPPER_ALONE.upper, start=[1, 1])
    euler = discrete.discretize(scheme.own_flow(), rule, 1.0)
    ours, theirs = (dynbep.iterate(problem, each, steps=5, save=1).final for each in (scheme, euler))
    np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_the_accelerated_schemes_name_their_flows():
    assert repr(discrete.FastOGDA(0.1, 2.0, 5.0).own_flow()) == repr(flows.FastOGDA(0.2, 2.0, 5.0))
    assert repr(discrete.FastProximalGradient(0.1, 2.0, 5.0).own_flow()) == repr(
        flows.VanishingDamping(0.1, 2.0, 5.0)
    )


def test_a_memory_that_is_too_large_to_save_is_left_out_with_a_note(monkeypatch):
    scheme = discrete.ForwardReflectedBackward()
    whole = dynbep.iterate(UPPER_ALONE, scheme, steps=9, save="all")
    monkeypatch.setattr(iteration, "MOST_OF_MEMORY", 5)
    lean = dynbep.iterate(UPPER_ALONE, scheme, steps=9, save="all")
    assert whole.state is not None and lean.state is None and "`state` is None" in lean.message
    np.testing.assert_array_equal(lean.x, whole.x)
