"""Traffic equilibrium: the link flows are unique, and an upper level picks the route flows.

    python examples/traffic.py FOLDER

FOLDER holds incidence.mtx (links by routes), links.csv (capacity, free_flow_time, published_flow) and
pairs.csv (demand, routes), as for the Sioux Falls network of the Transportation Networks for Research Core
Team. Without a folder, it solves two pairs of parallel roads in series.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.io

import dynbep
from dynbep import bifunctions, functions, sets


class Network(NamedTuple):
    incidence: np.ndarray
    capacity: np.ndarray
    free_flow_time: np.ndarray
    published: np.ndarray
    demands: np.ndarray
    routes: np.ndarray  # how many each pair has


def read_network(folder: Path) -> Network:
    links, pairs = (
        np.genfromtxt(folder / name, delimiter=",", names=True) for name in ("links.csv", "pairs.csv")
    )
    incidence = scipy.io.mmread(folder / "incidence.mtx", spmatrix=False).toarray()
    return Network(
        incidence,
        links["capacity"],
        links["free_flow_time"],
        links["published_flow"],
        pairs["demand"],
        pairs["routes"],
    )


def small_network() -> Network:
    """Parallel roads have the same free-flow time, so traffic splits as their capacities do."""
    incidence = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]], float)
    capacity = np.array([7.0, 3.0, 6.0, 4.0])
    return Network(incidence, capacity, np.ones(4), 2 * capacity, np.array([20.0]), np.array([4]))


def traffic_problem(network: Network, preference: functions.Function) -> dynbep.BilevelProblem:
    def route_costs(flows: jax.Array) -> jax.Array:
        load = network.incidence @ flows / network.capacity
        return network.incidence.T @ (network.free_flow_time * (1 + 0.15 * load**4))

    domain = sets.Product(*map(sets.Simplex, network.routes, network.demands))
    return dynbep.BilevelProblem(bifunctions.Operator(route_costs), bifunctions.Potential(preference), domain)


if __name__ == "__main__":
    network = read_network(Path(sys.argv[1])) if len(sys.argv) > 1 else small_network()
    for name, preference in {
        "least norm": functions.SquaredDistance(0),
        "most entropy": functions.Entropy(),
    }.items():
        solution = dynbep.solve(traffic_problem(network, preference))
        miss = np.linalg.norm(network.incidence @ solution.x - network.published) / np.linalg.norm(
            network.published
        )
        print(
            f"{name}: {np.sum(solution.x > 1e-6)} routes in use, link flows {miss:.1e} from the published ones"
        )
        print(solution, end="\n\n")
