"""Studying a method of one's own: its state, its functions along a run, its mistakes, and its stop."""

import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import discrete
import dynbep
from dynbep import bifunctions, catalog, functions

LINE = catalog.line()


class Saddle(dynbep.Flow):
    """The point nearest (4, 2) with x₁ + x₂ = 4, and its multiplier."""

    normal: dynbep.Schedule = dynbep.parameter([1.0, 1.0])

    def initial(self, x):
        return x, 0.0

    def field(self, levels, t, state):
        x, y = state
        return -levels.upper.operator(x) - y * self.normal, self.normal(t) @ x - 4

    def auxiliary(self, levels, t, state):
        return jnp.stack([state[1], levels.upper.value(state[0]), t])


@pytest.fixture(scope="module")
def path():
    return dynbep.simulate(LINE, Saddle(), until=5, save=np.arange(6.0), rtol=1e-9)


def test_a_tuple_as_the_state_with_a_y_of_another_size(path):
    matrix, rest = np.array([[-1, 0, -1], [0, -1, -1], [1, 1, 0]]), np.array([3, 1, 1])
    exact = [rest + scipy.linalg.expm(t * matrix) @ (np.r_[path.x[0], 0] - rest) for t in path.t]
    np.testing.assert_allclose(np.column_stack(path.state), exact, atol=1e-6)
    np.testing.assert_allclose(
        path.y, np.c_[path.state[1], np.sum((path.x - [4, 2]) ** 2, axis=1) / 2, path.t]
    )
    euler = dynbep.iterate(LINE, discrete.discretize(Saddle(), "explicit", 1e-4), steps=50_000, save=1)
    np.testing.assert_allclose(np.column_stack(euler.state), exact[-1:], atol=1e-3)
    with pytest.raises(ValueError, match="positive in every entry"):
        Saddle([1, -1])


def test_a_function_gets_its_arguments_by_name(path):
    def slack(answer, velocity, state, t, y, x):
        return np.abs(velocity + x - [4, 2] + state[1]).max() + abs(y[2] - t) + np.abs(answer - [3, 1]).max()

    assert dynbep.measure(LINE, path, slack).max() < 1e-6
    np.testing.assert_allclose(dynbep.measure(LINE, path, lambda z, k=1: z[k]), path.x[:, 1])
    np.testing.assert_allclose(dynbep.measure(LINE, path, "upper_gap"), abs(path.y[:, 1] - 1), atol=1e-12)
    np.testing.assert_array_equal(dynbep.measure(LINE, path, path.t), path.t)
    for quantity, message in (lambda t, v: 0, "`v`.*`velocity`"), (np.ones(3), "each of the run's 6"):
        with pytest.raises(ValueError, match=message):
            dynbep.measure(LINE, path, quantity)


class Remembering(dynbep.Scheme):
    def init(self, levels, x):
        return {"count": 0, "key": jax.random.key(0), "seen": (x, None, jnp.eye(3))}

    def update(self, levels, state, n):
        memory = {
            **state.memory,
            "count": state.memory["count"] + 1,
            "seen": (state.x / 2, None, n * jnp.eye(3)),
        }
        return dynbep.Step(state.x / 2, (jnp.tile(state.x, 2), n), memory)


def test_memory_and_y_belong_to_their_row_and_survive_a_file(path, tmp_path):
    run = dynbep.iterate(LINE, Remembering(), start=[8, 4], steps=3, save="all")
    assert run.state["count"].tolist() == [0, 1, 2, 3] and run.state["seen"][2].shape == (4, 3, 3)
    np.testing.assert_array_equal(run.state["seen"][0], run.x)
    np.testing.assert_array_equal(run.y[0], np.tile(run.x, 2))
    assert dynbep.measure(LINE, run, lambda t, velocity: velocity[0]).tolist() == [0, -4, -2, -1]
    assert list(run.to_pandas()) == ["t", "x1", "x2", "y1", "y2", "y3", "y4", "y5", "work"]
    for each in run, path:
        each.save(tmp_path / "run.npz")
        loaded = dynbep.load(tmp_path / "run.npz")
        for name in "y", "state", "_motion":
            jax.tree.map(np.testing.assert_array_equal, getattr(loaded, name), getattr(each, name))


@pytest.mark.parametrize(
    "body, remedy",
    [
        (lambda x, n: x if n > 3 else -x, "jnp.where"),
        (lambda x, n: x / np.linalg.norm(x), "jnp.linalg.norm"),
        (lambda x, n: x / math.sqrt(n), "jnp.sqrt"),
    ],
)
def test_plain_python_in_a_method_gets_its_remedy(body, remedy):
    class Scheme(dynbep.Scheme):
        def update(self, levels, state, n):
            return body(state.x, n)

    class Flow(dynbep.Flow):
        def field(self, levels, t, x):
            return body(x, t)

    for call, method in (dynbep.iterate, Scheme()), (dynbep.simulate, Flow()):
        with pytest.raises(TypeError, match=f"{type(method).__name__} .* at line .*{remedy}"):
            call(LINE, method)


def test_a_scheme_stops_at_the_first_iterate_that_qualifies():
    whole = dynbep.iterate(LINE, discrete.FBF(), steps=100, save="all")
    level = whole.x[40:42, 1].mean()
    crossing = int(np.argmax(np.sign(whole.x[:, 1] - level) != np.sign(whole.x[0, 1] - level)))
    for stop, last in (lambda n, x: n >= 17, 17), (lambda n, x: x[1] - level, crossing):
        run = dynbep.iterate(LINE, discrete.FBF(), stop=stop)
        assert (run.status, run.t[-1]) == ("stopped", last)
        np.testing.assert_allclose([run.final, run.x[-1]], [whole.x[last]] * 2, rtol=1e-12)
    assert whole.state is None


def test_a_comparison_may_begin_late(monkeypatch):
    class Singular(dynbep.Flow):
        weight: dynbep.Schedule = dynbep.parameter("1/t")

        def field(self, levels, t, x):
            return -self.weight(t) * x

    methods = {"Euler": discrete.discretize(Singular(), "explicit", 0.01), "golden": discrete.GoldenRatio()}
    comparison = dynbep.compare(LINE, methods, start=[6, 3], since=2, until=6)
    assert list(comparison) == ["Euler", "golden"] and comparison["golden"].times.tolist() == [2, 3, 4, 5, 6]
    np.testing.assert_allclose(comparison["Euler"].trajectory.final, [2, 1], rtol=1e-2)
    assert comparison.to_pandas().loc["golden", "error"] == comparison["golden"].error < 0.5
    assert comparison._repr_html_().count("<tr>") == 3
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"dynbep\[pandas\]"):
        comparison.to_pandas()


def test_errors_are_distances_from_the_set_of_answers():
    levels = functions.LeastSquares([[1, 1]], [4]), functions.L1Norm()
    problem = dynbep.BilevelProblem(*map(bifunctions.Potential, levels), start=[7.0, -2.0])
    comparison = dynbep.compare(problem, {"FBF": discrete.FBF()})
    x = comparison["FBF"].trajectory.x
    along = np.clip((x[:, 0] - x[:, 1] + 4) / 2, 0, 4)
    distances = np.linalg.norm(x - np.c_[along, 4 - along], axis=1)
    np.testing.assert_allclose(
        comparison["FBF"].errors * np.linalg.norm(comparison.answer), distances, rtol=0.011
    )
    assert "not unique" in comparison.notes[0] and comparison["FBF"].rate == pytest.approx(0.75, abs=0.05)


def test_an_unstable_step_is_left_out_of_the_order():
    flow = dynbep.flows.Penalty(1.0, 30.0)
    with pytest.warns(dynbep.DynbepWarning, match="unstable.*h = 0.1"):
        found = dynbep.refine(LINE, flow, "explicit", h=[0.1, 0.008, 0.004, 0.002], until=2)
    assert found.order == pytest.approx(1, abs=0.15) and found.fitted.tolist() == [False, True, True, True]


def test_many_methods_run_down_a_latex_table():
    methods = {f"b = {b}": discrete.FBF(f"1/(G*n^{b})") for b in (0.5, 0.6, 0.7, 0.8, 0.9)}
    rows = [line for line in dynbep.compare(LINE, methods).table("latex").splitlines() if "b = " in line]
    assert len(rows) == 5 and all(row.count("&") <= 9 for row in rows)


def test_a_lone_argument_that_is_not_named_x_is_warned_of():
    problem = dynbep.catalog.line()
    run = dynbep.iterate(problem, discrete.FBF(), steps=5, save="all")
    with pytest.warns(dynbep.DynbepWarning, match="`x, velocity`"):
        assert np.array_equal(dynbep.measure(problem, run, lambda velocity: velocity[0]), run.x[:, 0])
    moves = dynbep.measure(problem, run, lambda x, velocity: velocity[0])
    assert moves[1:] == pytest.approx(np.diff(run.x[:, 0]))


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_long_legend_stays_within_the_users_figure(layout):
    from matplotlib.figure import Figure

    run = dynbep.iterate(dynbep.catalog.line(), discrete.FBF(), steps=5, save="all")
    figure = Figure(figsize=(3.5, 3), layout=layout)
    axes = figure.add_subplot()
    dynbep.plot({f"a method with a long name, {k}": run for k in range(5)}, show="speed", ax=axes)
    for _ in range(2):  # as saving does
        figure.draw_without_rendering()
    assert axes.get_legend().get_window_extent().y0 >= 0
