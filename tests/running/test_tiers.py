"""Code runs as Python until compiling it pays. The two ways agree, and the choice reads no clock."""

import numpy as np
import pytest
from pytest import approx

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions, sets
from dynbep._base.clock import Clock
from dynbep._jax.tiers import tiers_of

FLOWS = [each for name in flows.__all__ if isinstance(each := getattr(flows, name), type)]
METHODS = [*sorted(set(discrete.METHODS.values()), key=lambda each: each.__name__), *FLOWS]


@pytest.fixture
def compiles(compilations, monkeypatch):
    monkeypatch.delenv("DYNBEP_COMPILE")
    return compilations


@pytest.mark.slow
@pytest.mark.parametrize("kind", METHODS, ids=lambda each: f"{each.__module__.split('.')[0]}.{each.__name__}")
def test_every_method_gives_the_same_both_ways(kind, monkeypatch):
    random = np.random.default_rng(0)
    lower = bifunctions.Potential(functions.LeastSquares(random.normal(size=(2, 3)), random.normal(size=2)))
    upper = bifunctions.Potential(functions.SquaredDistance(random.normal(size=3)))
    # On a domain, the other flows' resolvents would take long to compile.
    domain = sets.Box(-0.5, 0.5) if kind is flows.FBF or kind not in FLOWS else None
    half = dynbep.EquilibriumProblem(
        bifunctions.Affine(np.eye(3) + np.eye(3, k=1), random.normal(size=3)), domain
    )
    problem = {
        "bilevel": dynbep.BilevelProblem(lower, upper, domain),
        "equilibrium": half,
        "split": dynbep.SplitProblem(half, half, np.eye(3)),
    }[kind.solves]
    runs = []
    for choice in "never", "always":
        monkeypatch.setenv("DYNBEP_COMPILE", choice)
        runs.append(
            dynbep.simulate(problem, kind(), until=5)
            if kind in FLOWS
            else dynbep.iterate(problem, kind(), steps=30)
        )
    assert [each._is_compiled for each in runs] == [False, True]
    assert runs[0].x == approx(runs[1].x, abs=1e-5 if kind in FLOWS else 1e-10)


def test_short_calls_compile_nothing(compiles):
    problem = catalog.line()
    dynbep.measure(problem, dynbep.simulate(problem), "lower_residual")
    dynbep.iterate(problem, discrete.FBF())
    dynbep.check_geometric_condition(problem, "0.5/n^0.75", "n^0.75")
    assert (
        functions.L1Norm().prox([2.0, 0.1], 1.0, sets.Ball(0, 0.5)).tolist() == approx([0.5, 0])
        and not compiles
    )


def test_a_long_run_is_handed_over_at_the_same_step_whatever_the_clock_says(monkeypatch):
    def run(seconds):
        monkeypatch.setattr(Clock, "spent_since_compiling", seconds)
        tiers_of.cache_clear()
        return dynbep.iterate(catalog.skew_box(4), discrete.FBF(), steps=40_000, tol=1e-300)

    quick, slow = run(1e-3), run(1.0)
    compiled = dynbep.iterate(catalog.skew_box(4), discrete.FBF(), steps=40_000, tol=1e-300)
    assert (quick._is_compiled, compiled._is_compiled) == (False, True)
    assert np.array_equal(quick.x, slow.x) and quick.x == approx(compiled.x, abs=1e-10)


def test_a_comparison_says_whose_seconds_are_not_those_of_compiled_code(monkeypatch):
    assert "not compiled" in dynbep.compare(catalog.line(), discrete.FBF(), until=100).notes[-1]
    monkeypatch.setenv("DYNBEP_COMPILE", "always")
    assert "not compiled" not in str(dynbep.compare(catalog.line(), discrete.FBF(), until=100))
    monkeypatch.setenv("DYNBEP_COMPILE", "yes")
    with pytest.raises(ValueError, match="DYNBEP_COMPILE"):
        dynbep.iterate(catalog.line(), discrete.FBF())
