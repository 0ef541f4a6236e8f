"""A run and a check say the same of a level, in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynbep
from dynbep import flows, functions
from dynbep.bifunctions import Affine, Mixed

ROTATION = np.array([[0, 1], [-1, 0.0]])
# Whether it is a potential, strongly monotone, and cocoercive.
LEVELS = {
    "definite": (np.array([[2, 1], [1, 2.0]]), (True, True, True)),
    "singular": (np.ones((2, 2)), (True, False, True)),
    "rotation": (ROTATION, (False, False, False)),
    "damped": (ROTATION + np.eye(2), (False, True, True)),
}


@pytest.mark.parametrize("unit", [1.0, 1e-3])
@pytest.mark.parametrize("name", LEVELS)
def test_runs_and_checks_agree(name, unit):
    matrix, expected = LEVELS[name]
    told = {}

    class Asking(flows.FBF):
        def review(self, problem):
            level = problem.lower
            told["run"] = level.potential, level.strongly_monotone, level.cocoercivity != 0
            return []

        def theorems(self, facts):
            level = facts.lower
            told["check"] = [
                each.verdict for each in (level.potential, level.strongly_monotone, level.cocoercive)
            ]
            return []

    units = np.diag([1.0, unit])
    problem = dynbep.BilevelProblem(Affine(units @ matrix @ units), Affine(1.0), start=[1, 1])
    dynbep.check_hypotheses(problem, Asking())
    dynbep.simulate(problem, Asking(), until=1)
    assert told == {"run": expected, "check": ["holds" if each else "fails" for each in expected]}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda a: functions.Hinge(np.eye(2), a * np.array([1, 2]))(np.ones(2)), "`labels` must be"),
        (lambda a: Mixed(np.eye(2), -a * np.eye(2))(np.ones(2), np.zeros(2)), "`Q`"),
    ],
    ids=["labels", "Mixed"],
)
def test_traced_data_are_refused_as_plain_data_are(make, words):
    with pytest.raises(ValueError, match=words):
        make(1.0)
    with pytest.raises(Exception, match=words):
        jax.jit(make)(jnp.ones(())).block_until_ready()
