"""A path that comes within its tolerance of a rest point, and leaves it again, is right or says that it may not be."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynbep
from dynbep import bifunctions, flows

TURN = np.array([[0, 1.0], [-1, 0]])


def on_its_own(field, start):
    class Own(dynbep.Flow):
        def field(self, levels, t, x):
            return field(t, x)

    return dynbep.EquilibriumProblem(bifunctions.Affine(1.0), start=np.atleast_1d(start) * 1.0), Own()


def dip(t, bottom):
    return np.exp(t * t / 2 - bottom * t)


def in_a_crowd(n):
    """One mode of n turns round, and none lies along an axis."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    rates, is_first = np.linspace(0.1, 20, n), np.arange(n) == 0
    return lambda t, x: basis @ (jnp.where(is_first, t - 10, -rates) * (basis.T @ x)), basis.sum(axis=1)


LOST = {
    "at 0": (lambda t, x: (t - 10) * x, 1),
    "at 1": (lambda t, x: (t - 10) * (x - 1), 2),
    "in a spiral": (lambda t, x: (t - 10) * (x - 1) + 30 * TURN @ (x - 1), [1, 2]),
    "in a spiral at 0, which tight steps follow in part": (lambda t, x: (t - 10) * x + 10 * TURN @ x, [1, 0]),
    "for a spell": (lambda t, x: jnp.where(t < 9, -30 * jnp.sin(t), -1.0) * (x - 1), 2),
    "to a thousand roundings": (lambda t, x: jnp.where(t < 12, -2.5, 3.625) * (x - 1), 2),
    "until just before the end": (lambda t, x: jnp.where(t % 19.8 < 16, -2.5, 10.2) * (x - 1), 2),
    "on a moving curve": (lambda t, x: (t - 10) * (x - jnp.sin(t / 9)) + jnp.cos(t / 9) / 9, 1),
    "among many": in_a_crowd(50),
}


@pytest.mark.parametrize("name", LOST)
def test_a_dip_below_rounding_is_not_called_completed(name):
    run = dynbep.simulate(
        *on_its_own(*LOST[name]),
        until=20,
        save=2 if name.startswith(("at", "in", "among")) else 200,
        throw=False,
    )
    assert run.status == "inaccurate" and run.error_estimate.max() > 1e-3


def test_the_message_says_how_far_the_path_is_right():
    run = dynbep.simulate(*on_its_own(*LOST["at 1"]), until=20, throw=False)
    until = float(re.search(r"after t = (\S+)", run.message)[1])
    assert 15 < until < 20 and abs(run.x[:, 0] - 1 - dip(run.t, 10))[run.t <= until].max() < 1e-4


@pytest.mark.parametrize("depth, status", [(0.8, "inaccurate"), (0.3, "completed")])
def test_nor_is_a_parametric_resonance_that_begins_at_rest(depth, status):
    """Mathieu's equation with the damping 0.2 grows once the depth passes about 0.4, though no eigenvalue shows it."""

    def field(t, x):
        return jnp.array([x[1], -0.2 * x[1] - (1 + depth * jnp.cos(2 * t) * (t > 400)) * (x[0] - 1)])

    assert dynbep.simulate(*on_its_own(field, [2, 0]), until=820, throw=False).status == status


@pytest.mark.slow
def test_nor_in_a_sweep_or_under_jit():
    problem, flow = on_its_own(*LOST["at 1"])
    runs = dynbep.sweep(problem, flow, starts=[[2.0], [1.0], [3.0], [1.0]], until=20)
    assert [each.status for each in runs] == ["inaccurate", "completed"] * 2
    traced = jax.jit(lambda start: dynbep.simulate(problem, flow, start=start, until=20, throw=False))
    assert [traced(np.array([start])).status for start in (2.0, 1.0)] == ["inaccurate", "completed"]


@pytest.mark.parametrize(
    "bottom, rest, until, options", [(6, 1, 12, {}), (10, 1, 15, {}), (10, 0, 20, {"atol": 1e-40})]
)
def test_a_dip_that_tighter_steps_can_follow_is_right(bottom, rest, until, options):
    run = dynbep.simulate(
        *on_its_own(lambda t, x: (t - bottom) * (x - rest), rest + 1), until=until, **options
    )
    np.testing.assert_allclose(run.x[:, 0], rest + dip(run.t, bottom), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "field, start, until",
    [
        (lambda t, x: jnp.array([-x[0], x[1]]), [1, 0], 1e8),
        (lambda t, x: (2 * jnp.sin(t) - 1) * x, 1, 300),
        (lambda t, x: jnp.array([x[1], -jnp.sin(x[0])]), [3, 0], 100),
    ],
    ids=["a mode that is never excited", "a rate that changes its sign", "a pendulum near its top"],
)
def test_no_alarm_for(field, start, until):
    assert dynbep.simulate(*on_its_own(field, start), until=until).status == "completed"


def test_a_flow_of_ours_whose_steps_outgrow_their_limit():
    """ẋ = −s(1 − s)(x − 1), with s = t/400."""
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(1.0, -1.0), start=[2.0])
    with pytest.warns(dynbep.DynbepWarning):
        run = dynbep.simulate(problem, flows.FBF("t/400 + 1e-9", 1), until=600, throw=False)
    assert run.status == "inaccurate"


def test_an_explicit_solver_still_takes_a_field_with_no_derivative():
    def field(t, x):
        return jax.pure_callback(
            np.negative, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential"
        )

    run = dynbep.simulate(*on_its_own(field, 1), until=1, solver=diffrax.Tsit5())
    assert run.final == pytest.approx(np.exp(-1), rel=1e-5)
