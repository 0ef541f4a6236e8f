import json

import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner

import discrete
import dynbep
from dynbep import find_counterexample, find_stability_limit
from dynbep._cli.main import main
from dynbep._experiments.search.plane import plane_levels
from dynbep._method.levels import Setting
from dynbep._problems.posed import pose

IPSA = ["IPSA, Theorems 3.3 and 3.5"]


def splitting(power, log=0):
    step = dynbep.Schedule("n^a*log(n+1)^b", a=-power, b=-log)
    return discrete.ProximalSplitting(step, 1 / step, inertia=0)


@pytest.mark.slow
@pytest.mark.parametrize(("power", "limit"), [(1, np.sqrt(np.pi / np.sinh(np.pi))), (0.75, 0.329674)])
def test_the_known_stalls(power, limit):
    found = find_counterexample(splitting(power))
    assert (found.kind, found.b, abs(found.a.imag), found.refuted) == ("stalls", 0, 1, IPSA)
    assert found.limit == pytest.approx(limit, abs=1e-5)
    again = dynbep.iterate(found.problem, splitting(power), steps=100_000)
    np.testing.assert_allclose(again.final, found.trajectory.final)


@pytest.mark.slow
def test_slow_is_not_stalled():
    for scheme, mu in [
        (splitting(0.5), 0),
        (splitting(0.4), 0),
        (splitting(1, log=1), 0.5),
        (splitting(0.75), 1e-4),
        (splitting(0.75), 1e-8),
    ]:
        assert find_counterexample(scheme, mu=mu) is None
    for power in (1.5, 1.2):
        found = find_counterexample(splitting(power), mu=0.5)
        assert (found.kind, found.refuted) == ("stalls", [])


def inertial_limit(alpha):
    """Where a root of z² − (1 + α)Tz + αT leaves the unit disc."""
    from scipy.optimize import brentq

    def excess(c):
        T = 1 - 1j * c - c**2
        return np.abs(np.roots([1, -(1 + alpha) * T, alpha * T])).max() - 1

    return brentq(excess, 0.1, 1)


@pytest.mark.slow
def test_the_known_limits():
    assert find_stability_limit(discrete.FBF()) == pytest.approx(1, abs=1e-6)
    reflected = discrete.ForwardReflectedBackward()
    assert find_stability_limit(reflected) == pytest.approx(0.5, abs=1e-6)
    assert find_stability_limit(reflected, with_upper=False) == pytest.approx(3**-0.5, abs=1e-6)
    for alpha in (0.1, 0.3):
        limit = find_stability_limit(discrete.InertialFBF(inertia=alpha), with_upper=False)
        assert limit == pytest.approx(inertial_limit(alpha), abs=1e-6)
    forward = discrete.InertialForwardBackward(inertia=0)
    assert find_stability_limit(forward) == 0
    assert find_stability_limit(forward, lower="cocoercive") == pytest.approx(2, abs=1e-6)
    assert find_stability_limit(discrete.ProxPenalization()) == np.inf


SCHEMES = [cls for cls in dict.fromkeys(discrete.METHODS.values()) if cls.solves != "split"]


@pytest.mark.slow
@pytest.mark.parametrize("cls", SCHEMES, ids=lambda cls: cls.__name__)
def test_no_theorem_on_file_is_refuted_but_two(cls):
    # These have theorems on the iterates that do without a strongly monotone upper level.
    needs_none = any(word in cls.__name__ for word in ("Prox", "PrimalDual")) and cls.solves == "bilevel"
    found = (find_counterexample(cls(), mu=mu) for mu in ((0, 0.5) if needs_none else (0.5,)))
    refuted = {name for each in found if each for name in each.refuted}
    assert refuted == set(IPSA if cls is discrete.ProximalSplitting else ())


@pytest.mark.slow
def test_an_overflow_in_an_unstable_start_refutes_nothing():
    found = find_counterexample(discrete.FBF("1/n^0.75", "2*n^0.7"), mu=0.5)
    assert (found.kind, found.refuted) == ("diverges", [])


class Normalized(dynbep.Scheme):
    """Its step depends on the point, and it names the problem's constants."""

    step: dynbep.Schedule = dynbep.parameter("0.5/L")

    def update(self, levels, state, n):
        push = levels.lower.operator(state.x) + levels.upper.operator(state.x) / n
        return state.x - self.step(n) * push / jnp.sqrt(1 + jnp.linalg.norm(push))

    def theorems(self, facts):
        return [dynbep.Theorem("Mine", [*facts.strongly_monotone, facts.lower.lipschitz], "x → the solution")]


@pytest.mark.slow
def test_an_adaptive_scheme_of_ones_own(tmp_path):
    found = find_counterexample(Normalized(), mu=0.5)
    assert (found.kind, found.refuted) == ("diverges", ["Mine"])
    again = dynbep.iterate(found.problem, Normalized(), steps=100_000)
    np.testing.assert_allclose(again.final, found.trajectory.final)
    assert find_counterexample(Normalized(), mu=0.5, lower="potential") is None


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: find_counterexample(dynbep.flows.FBF()), TypeError, "discretize"),
        (lambda: find_counterexample(discrete.SplitExtragradient()), TypeError, "split"),
        (lambda: find_counterexample(discrete.FBF(), mu=2), ValueError, "`mu`"),
        (lambda: find_counterexample(discrete.FBF(), lower="convex"), ValueError, "`lower`"),
        (lambda: find_stability_limit(discrete.GoldenRatio()), TypeError, "GoldenRatio"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.slow
def test_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*words):
        result = CliRunner().invoke(main, [*words, "--json"], catch_exceptions=False)
        return result.exit_code, json.loads(result.stdout)

    code, data = command("find-counterexample", "IPSA")
    assert (code, data["refuted"]) == (1, IPSA) and all((tmp_path / each).exists() for each in data["files"])
    assert command("find-counterexample", "fbf", "--mu", "0.5") == (0, {"kind": None})
    (tmp_path / "mine.py").write_text("from discrete import InertialFBF as scheme")
    code, data = command("find-stability-limit", "mine.py", "--set", "inertia=0.3", "--without-upper")
    assert code == 0 and data["limit"] == pytest.approx(0.519974, abs=1e-6)
    assert command("find-stability-limit", "fbf", "--set", "inertia=0.3")[0] == 2


def test_a_resonance_at_short_steps_leaves_no_stable_one():
    class Reflected(dynbep.Penalized, dynbep.Scheme):
        def update(self, levels, state, n):
            ahead = state.x + 0.6 * (state.x - state.previous)
            return levels.upper.resolvent(
                state.x - self.penalty(n) * levels.lower.operator(ahead), self.step(n)
            )

    c = 1e-3  # with b = i and λa = −ic/2, a root lies outside the unit circle
    assert np.abs(np.roots([1 - 0.5j * c, 1.6j * c - 1, -0.6j * c])).max() > 1
    assert dynbep.find_stability_limit(Reflected()) == 0


@pytest.mark.parametrize(
    ("imaginary", "call"),
    [
        (0.0, lambda levels, x, y: levels.lower.value(x)),
        (0.7, lambda levels, x, y: levels.lower.operator_change(x, y, levels.lower.operator(x))),
        (0.7, lambda levels, x, y: levels.upper.displacement(x, y, 0.3)),
        (0.7, lambda levels, x, y: levels.uncounted().lower.projected_move(x, y)),
        (0.7, lambda levels, x, y: levels.implicit_step(lambda z: y - levels.lower.operator(z), x, 0.3)),
    ],
)
def test_the_plane_s_closed_forms_compute_what_the_real_levels_do(imaginary, call):
    def multiplying(real, imaginary):
        return dynbep.bifunctions.Affine([[real, -imaginary], [imaginary, real]])

    lower = (
        multiplying(0.5, imaginary)
        if imaginary
        else dynbep.bifunctions.Potential(dynbep.functions.Quadratic(0.5))
    )
    problem = dynbep.BilevelProblem(lower, multiplying(0.2, -0.9))
    real = dynbep.Levels(Setting(pose(problem).statement))
    x, y = jnp.array([[1.0, -2.0], [0.3, 0.4]])
    np.testing.assert_allclose(
        call(plane_levels(jnp.array([0.5, imaginary, 0.2, -0.9])), x, y), call(real, x, y), rtol=1e-10
    )
