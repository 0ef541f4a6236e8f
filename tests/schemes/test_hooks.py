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


@pytest.mark.parametrize(
    ("problem", "scheme"),
    [
        (
            dynbep.EquilibriumProblem(dynbep.bifunctions.Affine(1.0), start=[1.0]),
            "HalpernSubgradientExtragradient",
        ),
        (dynbep.catalog.split_planes(), "SplitSubgradientExtragradient"),
    ],
)
def test_an_anchored_scheme_meets_its_tolerance_only_near_the_answer(problem, scheme):
    run = dynbep.iterate(problem, getattr(discrete, scheme)(), steps=10**6, tol=1e-3)
    assert run.status == "converged" and np.abs(run.final - dynbep.solve(problem).x).max() < 1e-2


def test_the_first_state_and_memory_get_what_they_name():
    class Remembering(dynbep.Scheme):
        def init(self, levels, x, n):
            return n * x

        def update(self, levels, state, n):
            return state.x

    class Resting(dynbep.Flow):
        def initial(self, x, t, levels):
            return x, t * levels.upper.operator(x)

        def field(self, levels, t, state):
            return 0 * state[0], 0 * state[1]

    line = dynbep.catalog.line()
    assert dynbep.iterate(line, Remembering(), start=[2, 3], steps=1).state[0].tolist() == [2, 3]
    further = dynbep.simulate(line, Resting(), start=[2, 3], since=5, until=6).state[1]
    np.testing.assert_array_equal(further[-1], 5 * line.upper.operator(np.array([2.0, 3])))

    class Former(Remembering):
        def initial_memory(self, levels, n, x):
            return x

    with pytest.raises(TypeError, match=r"init\(self, levels, x, n\)"):
        dynbep.iterate(line, Former())


@pytest.mark.slow
def test_the_regularized_proximal_point_stays_under_its_bound():
    line = dynbep.catalog.line()
    run = dynbep.iterate(line, discrete.RegularizedProximalPoint(), steps=1000)
    bound = dynbep.measure(line, run, "error_bound")
    assert (dynbep.measure(line, run, "error") <= bound * (1 + 1e-12)).all() and bound[-1] < 1e-2


def test_a_mean_growth_is_the_power_over_the_time():
    found = []

    class Asking(discrete.FBF):
        def theorems(self, facts):
            found.append(facts.growth(dynbep.Schedule("n^0.75"))(1e6))
            return []

    dynbep.check_hypotheses(dynbep.catalog.line(), Asking())
    assert found[0] == pytest.approx(0.75e-6, rel=1e-5)
