"""Route flows on congested networks, where costs are steep and many routes stay empty."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import dynbep
from dynbep import functions
from dynbep._inequalities.interior import Interior

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "traffic.py"))


def random_network(seed, links=20, pairs=20):
    random = np.random.default_rng(seed)
    routes = np.resize([1, 2, 3, 4], pairs)
    incidence = 1.0 * (random.random((links, routes.sum())) < 3 / links)
    incidence[random.integers(links, size=routes.sum()), np.arange(routes.sum())] = 1
    demands = 10 ** random.uniform(0, 2, pairs) * 10 ** random.uniform(-2, 3)
    load = incidence @ np.repeat(demands / routes, routes)
    capacity = (load + load.mean() / 10) * random.uniform(0.4, 1.5, links)
    return EXAMPLE["Network"](incidence, capacity, random.uniform(1, 10, links), load, demands, routes)


@pytest.mark.parametrize("seed", range(3))
def test_most_entropy_with_empty_routes(seed):
    network = random_network(seed)
    found = dynbep.solve(EXAMPLE["traffic_problem"](network, functions.Entropy()))
    load = network.incidence @ found.x / network.capacity
    costs = network.incidence.T @ (network.free_flow_time * (1 + 0.15 * load**4))
    pair = np.repeat(np.arange(len(network.routes)), network.routes)
    cheapest = np.array([costs[pair == each].min() for each in pair])
    used = found.x > 0
    assert 0 < used.sum() < len(used)
    np.testing.assert_array_equal(used, costs < cheapest * (1 + 1e-9))
    np.testing.assert_allclose(np.bincount(pair, found.x), network.demands, rtol=1e-10)
    # No shift between used routes that keeps link flows and demands changes the entropy.
    kept = np.r_[network.incidence, pair == np.unique(pair)[:, None]][:, used].T
    slope = np.log(found.x[used]) + 1
    np.testing.assert_allclose(kept @ np.linalg.lstsq(kept, slope)[0], slope, atol=1e-7)
    np.testing.assert_allclose(found.multiplier[used], -slope, atol=1e-7)
    assert np.isposinf(found.multiplier[~used]).all()


def test_steep_costs_do_not_shorten_the_interior_steps(monkeypatch):
    shares, advance = [], Interior._advance

    def recorded(*arguments):
        level, share = advance(*arguments)
        shares.append(share)
        return level, share

    monkeypatch.setattr(Interior, "_advance", recorded)
    dynbep.solve(EXAMPLE["traffic_problem"](random_network(0, 40, 60), functions.SquaredDistance(0)))
    assert np.median(shares) > 0.5
    assert len(shares) < 30
