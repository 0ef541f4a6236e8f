"""Drawn flows, domains, sizes, schedules and options, against SciPy."""

import os

import numpy as np
import pytest
from scipy.optimize import brentq

import dynbep
from tests.generators.random_runs import Reference, draw

# Each integrator is met at least once. DYNBEP_RANDOM_RUNS adds that many runs in which everything is drawn.
CHOSEN = [
    ("FBF", 3, "plane"),
    ("FBF", 24, "box"),
    ("FBF", 25, "box"),
    ("FBF", 149, "none"),
    ("FBF", 150, "box"),
    ("FBF", 1200, "box"),
    ("FBF", 1201, "box"),
    ("ForwardBackward", 25, "ball"),
    ("Penalty", 3, "loose box"),
    ("HeavyBall", 3, "loose box"),
    ("VanishingDamping", 24, "box"),
    ("RegularizedNewton", 3, "none"),
]
DRAWS = [*CHOSEN, *[()] * int(os.environ.get("DYNBEP_RANDOM_RUNS", 0))]


def assert_follows(path, reference):
    size = max(np.abs(reference.x(t)).max() for t in path.t)
    assert max(np.abs(x - reference.x(t)).max() for t, x in zip(path.t, path.x, strict=True)) < 2e-4 * size
    speeds = dynbep.measure(reference.run.problem, path, "speed")
    exact = np.array([np.linalg.norm(reference.velocity(t)) for t in path.t])
    given = ~np.isnan(speeds) & (path.t != reference.run.kink)
    assert (np.abs(speeds - exact)[given] <= 0.1 * exact[given] + 1e-9).all()
    # Only a speed that moves x by less than the tolerance may be withheld.
    assert (exact * (1 + path.t))[np.isnan(speeds)].max(initial=0) < 1e-3 * size


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(DRAWS)))
def test_a_drawn_run_is_scipys(seed):
    run = draw(seed, *DRAWS[seed])
    reference, since, until = Reference(run), run.options["since"], run.options["until"]
    # The plane through a drawn point of the path, across its direction there. It may be met earlier.
    passed = since + (until - since) ** np.random.default_rng(seed).uniform(0.1, 0.7)
    normal = reference.velocity(passed)
    times = since + np.r_[0, np.geomspace(1e-3, 1.01 * (passed - since), 400)]

    def simulate(offset, **changes):
        return dynbep.simulate(
            run.problem, run.flow, stop=lambda t, x: normal @ x - offset, **run.options | changes
        )

    whole = simulate(1e9) if seed % 2 else dynbep.simulate(run.problem, run.flow, **run.options)
    assert whole.status == "completed"
    assert_follows(whole, reference)
    np.testing.assert_allclose(whole.final, reference.x(until), atol=2e-4)
    np.testing.assert_allclose(whole.average, reference.average(until), atol=5e-5)
    if seed % 2 == 0:
        return

    offset = normal @ reference.x(passed)
    signs = np.sign([normal @ reference.x(t) - offset for t in times])
    after = np.argmax(signs != signs[0])
    zero = brentq(lambda t: normal @ reference.x(t) - offset, times[after - 1], times[after])
    stopped, bare = simulate(offset), simulate(offset, save=1)
    assert stopped.status == "stopped" and (stopped.final == stopped.x[-1]).all()
    assert_follows(stopped, reference)
    # The time is as accurate as x, given how fast the plane is crossed.
    assert abs(stopped.t[-1] - zero) * abs(normal @ reference.velocity(zero)) < 1e-4 * np.linalg.norm(normal)
    assert abs(normal @ stopped.final - offset) < 1e-12 * np.abs(normal).sum()
    np.testing.assert_allclose(stopped.average, reference.average(stopped.t[-1]), atol=5e-5)
    assert (bare.t[-1], bare.stats) == (stopped.t[-1], stopped.stats)
    assert (bare.average == stopped.average).all() and (bare.final == stopped.final).all()
