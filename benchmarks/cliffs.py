"""The cost of a step, for each kind of method on each kind of domain, on a sparse grid of three sizes."""

import itertools
import time

import discrete
import dynbep
from dynbep import flows, sets
from tests.generators.box_problems import grid

from .common import row, show, table

_METHODS = {
    "`discrete.FBF`": discrete.FBF(),
    "`discrete.DouglasRachford`": discrete.DouglasRachford(),
    "`flows.FBF`": flows.FBF(),
    "`flows.Penalty`": flows.Penalty(),
    "`flows.RegularizedNewton`": flows.RegularizedNewton(),
}
_DOMAINS = {
    "none": lambda n: None,
    "a box": lambda n: sets.Box(-1, 1),
    "a ball": lambda n: sets.Ball(0, 0.3 * n**0.5),
    "a simplex": lambda n: sets.Simplex(n, 0.3 * n),
}
_SIDES = 8, 32, 100
_STEPS = 8


def _step(problem: dynbep.BilevelProblem, method: dynbep.Flow | dynbep.Scheme) -> float:
    """The seconds of one of the first steps, warm. A flow's include those of its looser run."""
    for _ in range(2):
        began = time.perf_counter()
        if isinstance(method, dynbep.Scheme):
            dynbep.iterate(problem, method, steps=_STEPS, save=2)
        else:
            dynbep.simulate(problem, method, until=1e3, save=2, max_steps=_STEPS, throw=False)
    return (time.perf_counter() - began) / _STEPS


def cliffs() -> None:
    problems = [grid(side).problem for side in _SIDES]
    table("One of the first steps", "method", "domain", *(f"{each.dim:,}" for each in problems))
    for (name, method), (where, domain) in itertools.product(_METHODS.items(), _DOMAINS.items()):
        own = (dynbep.BilevelProblem(each.lower, each.upper, domain(each.dim)) for each in problems)
        row(name, where, *(show(_step(each, method)) for each in own))
