"""First calls in fresh processes with no cache, in seconds of the CPU and without the imports."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from .common import row, show, table

_SET_UP = """
import contextlib, time, discrete, dynbep, jax.numpy as jnp, numpy as np
from dynbep import bifunctions, catalog, flows, functions, sets
line = catalog.line()
free = dynbep.BilevelProblem(line.lower, line.upper)
random = np.random.default_rng(0)
turn = random.normal(size=(60, 60))
polyhedral = dynbep.BilevelProblem(
    bifunctions.Affine((turn - turn.T) / 20),
    bifunctions.Potential(functions.SquaredDistance(random.normal(size=60))),
    sets.Polyhedron(random.normal(size=(20, 60)), np.ones(20)),
)
def own(damping):
    class Own(dynbep.Flow):
        second_order = True
        def initial(self, x):
            return x, 0 * x
        def field(self, levels, t, state):
            x, v = state
            return v, -damping / (1 + t) * v - levels.combined(upper=(1 + t) ** -1.5).operator(x)
    return Own()
class Friction(type(own(3.0))):
    def backward(self, levels, t, state, h):
        return state[0], state[1] - jnp.clip(state[1], -0.15 * h, 0.15 * h)
class Restarted(type(own(3.0))):
    def event(self, levels, t, state):
        return state[1] @ self.field(levels, t, state)[1]
    def after_event(self, levels, t, state):
        return state[0], 0 * state[1]
class Leaping(dynbep.Scheme):
    h: float
    def update(self, levels, state, n):
        t = self.h * (n - 1)
        force = levels.combined(upper=(1 + t) ** -1.5).operator(state.x)
        return state.x + (1 - 3 * self.h / (1 + t)) * (state.x - state.previous) - self.h**2 * force
triangle = sets.Polyhedron([[-1, 0], [0, -1], [1, 1]], [2, 2, 2])
def run_of(lower, domain=sets.Box(-2, 2)):
    game = dynbep.BilevelProblem(lower, line.upper, domain)
    return game, dynbep.simulate(game)
{before}
began = time.process_time()
{call}
print("seconds:", time.process_time() - began)
"""
_OWN = "dynbep.simulate(free, own(3.0), until=20)"
_CALLS = {
    "the FBF flow on `line`": "dynbep.simulate(line)",
    "on `skew_box(50)`": "dynbep.simulate(catalog.skew_box(50))",
    "on a polyhedron of 60, to t = 10": "dynbep.simulate(polyhedral, until=10)",
    "a user's flow of second order, to t = 20": _OWN,
    "the geometric check": 'dynbep.check_geometric_condition(line, "0.5/n^0.75", "n^0.75")',
    "10⁴ FBF steps": "dynbep.iterate(line, discrete.FBF())",
    "10⁶ FBF steps": "dynbep.iterate(line, discrete.FBF(), steps=1e6)",
    "that user's flow to t = 1,000": "dynbep.simulate(free, own(3.0), until=1000)",
    "`dynbep demo`": "from dynbep._cli.main import main\nwith contextlib.suppress(SystemExit): main(['demo'])",
}
_FEATURES = {
    "`flow_of`, order 1": "dynbep.simulate(free, dynbep.flow_of(discrete.InertialFBF()), until=20)",
    "`flow_of`, order 3": "dynbep.simulate(free, dynbep.flow_of(discrete.InertialFBF(), 3), until=20)",
    "`backward`": "dynbep.simulate(free, Friction(), until=20)",
    "`event`": "dynbep.simulate(free, Restarted(), until=20)",
    "`stop` by name": "dynbep.simulate(free, own(3.0), until=20, stop=lambda t, x, velocity: velocity[0] + 9)",
    "the symplectic rule": "dynbep.iterate(free, discrete.discretize(own(3.0), 'symplectic', 0.01), steps=2000)",
    "a rule with events": "dynbep.iterate(free, discrete.discretize(Restarted(), 'symplectic', 0.01), steps=2000)",
    "the implicit rule": "dynbep.iterate(free, discrete.discretize(Friction(), 'implicit', 0.1), steps=200)",
    "Heun's rule": "dynbep.iterate(free, discrete.discretize(own(3.0), diffrax.Heun(), 0.01), steps=2000)",
    "h as a schedule": "dynbep.iterate(free, discrete.discretize(own(3.0), 'explicit', '0.1/n^0.5'), steps=2000)",
    "`start=` a run, with that run": f"dynbep.simulate(free, own(3.0), start={_OWN.replace('20', '10')}, until=20)",
    "`average`, with its run": f"dynbep.measure(free, {_OWN}, lambda x, average: average[0])",
    "`refine`, with one's own scheme": "dynbep.refine(free, own(3.0), Leaping, until=5)",
    "`lower_gap` of a game": 'dynbep.measure(game, path, "lower_gap")',
    "`lower_gap` of a nonlinear operator": 'dynbep.measure(game, path, "lower_gap")',
    "`lower_gap` on a triangle": 'dynbep.measure(game, path, "lower_gap")',
    "`lower_gap` of a nonlinear operator there": 'dynbep.measure(game, path, "lower_gap")',
    "a noisy flow": "dynbep.simulate(free, flows.Penalty(), until=20, noise=1)",
    "a noisy scheme": "dynbep.iterate(free, discrete.FBF(), steps=2000, noise=1)",
}
# What a feature needs, and is no part of it.
_BEFORE = {
    "Heun's rule": "import diffrax",
    "`lower_gap` of a game": "game, path = run_of(bifunctions.Affine([[1, 1], [-1, 0]], [1, 0]))",
    "`lower_gap` of a nonlinear operator": "game, path = run_of(bifunctions.Operator(jnp.tanh, 1))",
    "`lower_gap` on a triangle": "game, path = run_of(bifunctions.Affine([[0, 1], [-1, 0]], [1, 0]), triangle)",
    "`lower_gap` of a nonlinear operator there": "game, path = run_of(bifunctions.Operator(jnp.tanh, 1), triangle)",
}
_HERE = Path(__file__).parents[1]
_ROUNDS = 3


def _seconds(checkout: Path, python: str, call: str, before: str = "") -> float:
    settings = {**os.environ, "PYTHONPATH": str(checkout), "DYNBEP_CACHE": "", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        command = [python, "-c", _SET_UP.format(before=before, call=call)]
        done = subprocess.run(command, cwd=folder, env=settings, check=True, stdout=subprocess.PIPE)
    return float(done.stdout.rpartition(b"seconds:")[2].split()[0])


def against(other: Path, python: str) -> None:
    table("First calls", "work", "this checkout", "the other", "time ratio")
    works = {name: (call, "") for name, call in _CALLS.items()}
    works["the flow to t = 20 again, with a literal changed"] = _OWN.replace("3.0", "2.5"), _OWN
    for name, work in works.items():
        sides = (_HERE, sys.executable), (other, python)
        times = [[_seconds(*side, *work) for side in sides] for _ in range(1 if "demo" in name else _ROUNDS)]
        ours, theirs = map(statistics.median, zip(*times, strict=True))
        row(name, show(ours), show(theirs), f"{ours / theirs:.2f}")


def features() -> None:
    table("First calls beside a plain flow's", "with", "first call", "time ratio")
    plain = statistics.median(_seconds(_HERE, sys.executable, _OWN) for _ in range(_ROUNDS))
    for name, call in _FEATURES.items():
        seconds = _seconds(_HERE, sys.executable, call, _BEFORE.get(name, ""))
        row(name, show(seconds), f"{seconds / plain:.2f}")
