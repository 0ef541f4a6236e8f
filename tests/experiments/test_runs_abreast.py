"""Many runs of a sweep are stepped and concluded at once. Each must be the run that it would be alone."""

import concurrent.futures
import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions, sets
from dynbep._experiments import batches

LINE = catalog.line()
FREE = dynbep.BilevelProblem(
    bifunctions.Potential(functions.Quadratic([[1.0, 1], [1, 1]], [-1.0, -1])),
    bifunctions.Potential(functions.SquaredDistance([2.0, 0.5])),
)
STARTS = np.random.default_rng(0).uniform(0, 1, (20, 2))


@pytest.fixture
def abreast(monkeypatch):
    """For each batch that was tried abreast, whether it got through."""
    tried = []
    at_once = batches._at_once

    def noted(job):
        tried.append((found := at_once(job)) is not None)
        return found

    monkeypatch.setattr(batches, "_at_once", noted)
    return tried


def assert_same(swept, alone):
    assert (swept.status, swept.message) == (alone.status, alone.message)
    ours, theirs = (jax.tree.leaves(each) for each in (swept, alone))
    for own, other in zip(ours, theirs, strict=True):
        assert np.shape(own) == np.shape(other) and own == approx(other, rel=1e-10, abs=1e-12, nan_ok=True)
    assert {name: type(each) for name, each in swept.stats.items()} == {
        name: type(each) for name, each in alone.stats.items()
    }
    assert swept.x.flags.writeable


class Walk(dynbep.Scheme):
    def init(self, levels, x):
        return {"total": jnp.outer(x, x)}

    def update(self, levels, state, n):
        x = levels.lower.project(state.x + jax.random.normal(state.key, state.x.shape))
        return dynbep.Step(x, (x, n), {"total": state.memory["total"] + x[0]})


@pytest.mark.parametrize(
    ("problem", "method", "noise"),
    [
        (FREE, flows.Penalty(), 0.1),
        pytest.param(LINE, discrete.InertialFBF(), 0.1, marks=pytest.mark.slow),
        pytest.param(LINE, Walk(), None, marks=pytest.mark.slow),
        pytest.param(FREE, flows.HeavyBall(), 0.1, marks=pytest.mark.slow),
    ],
    ids=["flow", "scheme", "own", "second order"],
)
def test_each_start_and_seed_gives_its_own_run(problem, method, noise, abreast):
    runs = dynbep.sweep(problem, method, starts=STARTS[:3], seeds=range(5, 12), until=30, save=9, noise=noise)
    assert len(runs) == 21 and abreast and all(abreast)
    run, length = (dynbep.simulate, "until") if isinstance(method, dynbep.Flow) else (dynbep.iterate, "steps")
    for k in 0, 8, 20:
        options = {length: 30, "start": STARTS[k // 7], "seed": 5 + k % 7}
        assert_same(runs[k], run(problem, method, save=9, noise=noise, **options))


@pytest.mark.slow
def test_schedules_may_differ_and_a_time_step_may_change(abreast):
    schemes = [discrete.discretize(flows.FBF(f"{0.1 + k / 50}/n"), "explicit", "1/n^0.5") for k in range(16)]
    runs = dynbep.sweep(LINE, schemes, starts=STARTS[:2], until=10, save=5)
    assert abreast and all(abreast)
    assert_same(runs[31], dynbep.iterate(LINE, schemes[15], start=STARTS[1], steps=runs[31].t[-1], save=5))


@pytest.mark.slow
def test_one_that_fails_harms_no_other(abreast):
    class Squaring(dynbep.Scheme):
        def update(self, levels, state, n):
            return state.x**2

    starts = np.r_[STARTS, [[0.5, 2.0]]]
    runs = dynbep.sweep(FREE, Squaring(), starts=starts, until=12, save=13)
    assert False in abreast and [run.ok for run in runs] == [True] * 20 + [False]
    for k in 3, 20:
        assert_same(
            runs[k], dynbep.iterate(FREE, Squaring(), start=starts[k], steps=12, save=13, throw=False)
        )


@pytest.mark.slow
def test_code_that_cannot_go_abreast_goes_in_turn(abreast):
    @jax.custom_batching.custom_vmap
    def halved(x):
        return x / 2

    @halved.def_vmap
    def _(*_):
        raise NotImplementedError

    class Halving(dynbep.Scheme):
        def update(self, levels, state, n):
            return halved(state.x)

    runs = dynbep.sweep(FREE, Halving(), starts=STARTS, until=3)
    assert not abreast and np.array([run.final for run in runs]) == approx(STARTS / 8)


@pytest.mark.slow
def test_flows_with_their_own_steps_are_judged_together(abreast, compiled):
    runs = dynbep.sweep(LINE, flows.FBF(), starts=STARTS, until=100, save=7, atol=1e-9)
    alone = dynbep.simulate(LINE, start=STARTS[11], until=100, save=7, atol=1e-9)
    assert not abreast
    assert_same(runs[11], alone)


@pytest.mark.slow
def test_a_run_that_is_made_again_keeps_its_seed():
    """Its noise carries it to where the operator is steeper than it was sampled to be."""
    steepening = bifunctions.Operator(lambda x: x + 3 * jnp.maximum(x - 6, 0) + 3 * jnp.minimum(x + 6, 0))
    problem = dynbep.BilevelProblem(steepening, FREE.upper, sets.Reals(), start=[0.1, 0.1])

    class Kicked(dynbep.Scheme):
        step: dynbep.Schedule = dynbep.parameter("0.2/L")

        def update(self, levels, state, n):
            return (
                state.x
                - self.step(n) * levels.lower.operator(state.x)
                + 30 * jax.random.normal(state.key, (2,))
            )

    runs = dynbep.sweep(problem, Kicked(), until=20, seeds=3)
    assert all(run.stats["lipschitz"] > 2 for run in runs)
    for seed, run in enumerate(runs):
        assert run.final == approx(dynbep.iterate(problem, Kicked(), steps=20, seed=seed).final)


@pytest.mark.slow
def test_another_process_gives_the_same_digits():
    options = {"until": 5, "save": 4, "noise": 1, "seeds": 16}
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = dynbep.sweep(FREE, flows.Penalty(), executor=pool, **options)
    here = dynbep.sweep(FREE, flows.Penalty(), **options)
    assert np.array_equal([run.x for run in here], [run.x for run in there])
