"""From a scheme to its flow, and from a flow to its schemes."""

import pickle

import diffrax
import jax
import numpy as np
import pytest
from pytest import approx

import discrete
import dynbep
from discrete import discretize
from dynbep import bifunctions, catalog, flow_of, flows, functions, sets
from tests.steppers import stepper_of

SCHEMES = sorted(set(discrete.METHODS.values()), key=lambda each: each.__name__)
ROTATION = bifunctions.Affine([[0.0, 1.0], [-1.0, 0.0]])
GAME = dynbep.EquilibriumProblem(ROTATION, start=[1.0, 0.0])
BOWL = dynbep.EquilibriumProblem(bifunctions.Affine(np.eye(1)), start=[1.0])


class Gradient(dynbep.Scheme):
    solves = "equilibrium"
    step: dynbep.Schedule = dynbep.parameter(0.1)

    def update(self, levels, state, n):
        return state.x - self.step(n) * levels.lower.operator(state.x)


class Descent(dynbep.Flow):
    solves = "equilibrium"

    def field(self, levels, t, x):
        return -levels.lower.operator(x) / (1 + t)


class Swing(dynbep.Flow):
    solves = "equilibrium"
    second_order = True

    def initial(self, x):
        return x, 0 * x

    def field(self, levels, t, state):
        return state[1], -levels.lower.operator(state[0])


@pytest.mark.parametrize("kind", SCHEMES, ids=lambda each: each.__name__)
def test_eulers_method_on_a_schemes_flow_gives_back_its_iterates(kind):
    half = dynbep.EquilibriumProblem(
        bifunctions.Affine(np.eye(2), [1.0, -2.0]), sets.Box(-1, 1), start=[0.5, 0.5]
    )
    problem = {
        "bilevel": catalog.line(),
        "equilibrium": half,
        "split": dynbep.SplitProblem(half, half, np.eye(2)),
    }
    runs = [
        dynbep.iterate(problem[kind.solves], scheme, steps=12, save="all")
        for scheme in (kind(), discretize(flow_of(kind()), "explicit"))
    ]
    assert runs[1].x == approx(runs[0].x, abs=1e-12) and np.ptp(runs[0].x[1:], axis=0).max() > 1e-3


def test_the_flow_of_the_fbf_scheme_is_the_fbf_flow():
    paths = [
        dynbep.simulate(catalog.line(), each, until=1e4) for each in (flows.FBF(), flow_of(discrete.FBF()))
    ]
    assert paths[1].x == approx(paths[0].x, abs=1e-5) and paths[1].y == approx(paths[0].y, abs=1e-5)
    assert paths[1].method == "FBF (order 1)" and paths[1].state[1] is None


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    "make",
    [
        discrete.FBF,
        lambda *own: discrete.InertialFBF(*own, 0.2),
        lambda *own: discrete.ProxPenalization(*own, 0),
    ],
)
def test_a_flow_of_order_k_is_within_h_to_the_k_of_its_scheme(make, order):
    upper = bifunctions.Potential(functions.SquaredDistance([1.0, 0.5]))
    problem = dynbep.BilevelProblem(ROTATION, upper, start=[1.0, 0.0])

    def distance(h):
        scheme = make(dynbep.Schedule("0.3*h/(1+h*n)", h=h), dynbep.Schedule("3*(1+h*n)", h=h))
        run = dynbep.iterate(problem, scheme, steps=round(4 / h), save=2)
        path = dynbep.simulate(problem, flow_of(scheme, order), until=4 / h, save=2, rtol=1e-9)
        return np.linalg.norm(run.final - path.final)

    assert np.log2(distance(0.05) / distance(0.025)) == approx(order, abs=0.15)


def test_on_a_rotation_the_second_order_shows_which_scheme_spirals_out():
    def radius(scheme, order):
        return np.linalg.norm(dynbep.simulate(GAME, flow_of(scheme, order), until=50, save=2).final)

    assert radius(Gradient(0.1), 1) == approx(1, abs=1e-4)
    assert radius(Gradient(0.1), 2) == approx(np.exp(0.1**2 * 50 / 2), rel=1e-4)
    assert radius(discrete.Extragradient(0.1), 2) == approx(np.exp(-(0.1**2) * 50 / 2), rel=1e-2)


def test_a_scheme_with_a_time_step_has_its_flow_on_that_clock():
    path = dynbep.simulate(BOWL, flow_of(discretize(Descent(), "explicit", 0.25)), until=9, save=2)
    assert path.final == approx(0.1, rel=1e-5)


@pytest.mark.parametrize(
    ("memory", "words"),
    [({"rng": 0}, r"memory\['rng'\]` is a random key"), ((1.0, 3), r"memory\[1\]` is of type int")],
)
def test_a_memory_that_cannot_flow_is_refused_by_name(memory, words):
    class Remembers(Gradient):
        def init(self, levels, x):
            return {"rng": jax.random.key(0)} if isinstance(memory, dict) else memory

    with pytest.raises(ValueError, match=words):
        dynbep.simulate(BOWL, flow_of(Remembers()))
    assert dynbep.compare(BOWL, Remembers(), until=10).flow_distances == {}


def test_a_comparison_has_each_schemes_distance_from_its_flow():
    found = dynbep.compare(BOWL, {"own": Gradient(0.1)}, until=20)
    assert found.flow_distances["own"] == approx(
        np.exp(-0.1 * np.arange(21)) - 0.9 ** np.arange(21), abs=1e-5
    )


def euler(h, claim):
    class Euler(dynbep.Scheme):
        solves = "equilibrium"

        def update(self, levels, state, n):
            return state.x + h * Descent().field(levels, h * (n - 1), state.x)

        def own_flow(self):
            return claim

    return Euler()


def test_a_scheme_is_timed_by_its_own_flow_unless_its_steps_contradict_that():
    right, wrong = (
        dynbep.compare(BOWL, {"s": euler(0.1, each)}, until=9)["s"] for each in ((Descent(), 0.1), Descent())
    )
    assert right.times[-1] == approx(9) and right.trajectory.final == approx(0.1, rel=0.11)
    assert (
        wrong.status == "error"
        and "about 0.1" in wrong.trajectory.message
        and "own_flow" in wrong.trajectory.message
    )
    assert (
        "opposite"
        in dynbep.compare(BOWL, {"s": euler(-0.01, (Descent(), 0.01))}, until=1)["s"].trajectory.message
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [discrete.ProxPenalization, discrete.ProximalSplitting, discrete.FastOGDA])
def test_long_steps_do_not_contradict_a_flow(kind):
    class Own(kind):
        def own_flow(self):
            return super().own_flow()

    assert dynbep.compare(catalog.line(), {"s": Own()}, until=100)["s"].status == "completed"


@pytest.mark.parametrize("momentum", [0.8, 0.9, 0.98])
def test_gathering_speed_does_not_contradict_a_flow(momentum):
    class Heavy(Gradient):
        def update(self, levels, state, n):
            return super().update(levels, state, n) + momentum * (state.x - state.previous)

        def own_flow(self):
            return flow_of(Gradient(1.0)), 1e-4 / (1 - momentum)

    assert dynbep.compare(BOWL, {"s": Heavy(1e-4)}, until=1)["s"].trajectory.final == approx(
        1 / np.e, rel=0.3
    )


def test_a_users_method_can_be_sent_to_another_process():
    stepper = stepper_of(BOWL, Swing(), 1.0)
    sent = [pickle.loads(pickle.dumps(each)) for each in (stepper, stepper, stepper_of(BOWL, Descent(), 1.0))]
    assert sent[0].frozen == sent[1].frozen and sent[0].reading != sent[2].reading


def test_the_symplectic_rule_moves_the_velocity_first():
    x, v = 1.0, 0.0
    for _ in range(300):
        v -= 0.3 * x
        x += 0.3 * v
    run = dynbep.iterate(BOWL, discretize(Swing(), "symplectic", 0.3), steps=300)
    assert (run.final[0], run.state[1][-1, 0], run.stats["operator_calls"]) == approx((x, v, 300))
    with pytest.raises(ValueError, match="second order"):
        discretize(Descent(), "symplectic")


@pytest.mark.parametrize(
    ("rule", "order"),
    [("forward-backward", 1), (diffrax.Heun(), 2), (diffrax.Bosh3(), 3), (diffrax.ImplicitEuler(), 1)],
    ids=lambda each: each if isinstance(each, str | int) else type(each).__name__,
)
def test_the_order_of_a_rule(rule, order):
    assert dynbep.refine(BOWL, Swing(), rule, until=2, h=[0.05, 0.025]).order == approx(order, abs=0.1)


def test_the_order_of_a_users_scheme_from_a_later_time():
    class Midpoint(dynbep.Scheme):
        solves = "equilibrium"
        h: float

        def update(self, levels, state, n):
            t = self.h * (n - 1)
            middle = state.x + self.h / 2 * Descent().field(levels, t, state.x)
            return state.x + self.h * Descent().field(levels, t + self.h / 2, middle)

    found = dynbep.refine(GAME, Descent(), Midpoint, since=1, until=4)
    assert (found.order, found.rule, found.times[0][0]) == (approx(2, abs=0.1), "Midpoint", approx(1.1))


def test_a_time_step_that_is_a_schedule(tmp_path):
    h = 0.5 / np.sqrt(np.arange(1, 41))
    times = np.r_[0, h.cumsum()]
    x = np.r_[1, np.cumprod(1 - h / (1 + times[:-1]))]
    scheme = discretize(Descent(), "explicit", "0.5/n^0.5")
    dynbep.iterate(BOWL, scheme, steps=40, save="all").save(tmp_path / "run.npz")
    run = dynbep.load(tmp_path / "run.npz")
    assert (run.times, run.x[:, 0], run.average[0]) == (
        approx(times),
        approx(x),
        approx(h @ x[:-1] / h.sum()),
    )
    assert dynbep.measure(BOWL, run, lambda x, velocity: velocity[0])[1:] == approx(np.diff(x) / h)
    assert dynbep.iterate(
        BOWL, scheme, start=dynbep.iterate(BOWL, scheme, steps=15), steps=25
    ).final == approx(x[-1])
    assert dynbep.compare(BOWL, {"s": scheme}, until=times[30])["s"].trajectory.final == approx(x[30])


def test_derivatives_pass_through_a_derived_flow():
    def end(c):
        scheme = discrete.ProximalPoint(dynbep.Schedule("c", c=c))
        return dynbep.simulate(BOWL, flow_of(scheme), until=2, save=2).final[0]

    value, slope = jax.jvp(end, (1.0,), (1.0,))  # it is exp(−2c/(1 + c))
    assert [float(value), float(slope)] == approx([np.exp(-1), -np.exp(-1) / 2], rel=1e-4)
