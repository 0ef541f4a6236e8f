"""What a user waits for once, against another checkout of the package."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .common import row, show, table

_SCRIPT = """
import discrete, dynbep
from dynbep import bifunctions, flows, functions, sets
lower = bifunctions.Potential(functions.LeastSquares([[1.0, 1.0]], 4.0))
problem = dynbep.BilevelProblem(lower, bifunctions.Potential(functions.SquaredDistance([4.0, 2.0])), sets.Box(0, 5))
dynbep.solve(problem)
dynbep.simulate(problem, flows.FBF())
dynbep.iterate(problem, discrete.FBF(), steps=10_000)
dynbep.check_geometric_condition(problem, step="1/n^0.75", penalty="0.4*n^0.75")
"""
_NONLINEAR = """
import time, dynbep, jax.numpy as jnp
from dynbep import bifunctions, functions, sets
began = time.perf_counter()
lower = bifunctions.Operator(lambda x: jnp.sinh(x[0] + x[1] - 1) * jnp.array([1.0, 1.0, 0.0]))
domain = sets.Polyhedron([[1.0, 0.0, 1.0]], [1.0], lower=0.0)
dynbep.solve(dynbep.BilevelProblem(lower, bifunctions.Potential(functions.SquaredDistance([2.0, 1.0, 1.0])), domain))
print(time.perf_counter() - began)
"""
_POLYHEDRAL = """
import time, dynbep, numpy as np
from dynbep import bifunctions, flows, functions, sets
random = np.random.default_rng(0)
turn = random.normal(size=(100, 100))
lower = bifunctions.Affine((turn - turn.T) / 20)
upper = bifunctions.Potential(functions.SquaredDistance(random.normal(size=100)))
domain = sets.Polyhedron(random.normal(size=(30, 100)), np.ones(30))
began = time.perf_counter()
dynbep.simulate(dynbep.BilevelProblem(lower, upper, domain), flows.FBF(), until=10)
print(time.perf_counter() - began)
"""


def _seconds(checkout: Path, python: str, cache: str, *arguments: str) -> float:
    """The first number that the process prints, or else its whole time."""
    # With bytecode, as an installed package has it.
    own = {"PYTHONPATH": str(checkout), "DYNBEP_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    settings, began = {**os.environ, **own}, time.perf_counter()
    done = subprocess.run(
        [python, *arguments], cwd=checkout, env=settings, check=True, stdout=subprocess.PIPE
    )
    return float(done.stdout.split()[0]) if done.stdout else time.perf_counter() - began


def against(other: Path, cases: Path | None, python: str) -> None:
    table("First waits", "work", "this checkout", "the other", "time ratio")
    sides = (Path(__file__).parents[1], sys.executable), (other, python)
    with tempfile.TemporaryDirectory() as cache:
        for side in sides:
            _seconds(*side, cache, "-c", _SCRIPT)
        works = [
            ("a whole script, second run", 9, cache, "-c", _SCRIPT),
            ("a first nonlinear `solve`", 3, "", "-c", _NONLINEAR),
            ("a first flow on a polyhedron", 3, "", "-c", _POLYHEDRAL),
        ]
        if cases is not None:
            works.append(
                ("Sioux Falls", 3, "", "-m", "benchmarks.solving", str(cases.resolve() / "sioux-falls"))
            )
        for name, rounds, *command in works:
            times = [[_seconds(*side, *command) for side in sides] for _ in range(rounds)]
            ours, theirs = map(statistics.median, zip(*times, strict=True))
            row(name, show(ours), show(theirs), f"{ours / theirs:.2f}")
