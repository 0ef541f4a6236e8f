"""What a prompt or a notebook shows."""

import html

import jax
import numpy as np
import pytest
import scipy.sparse

import discrete
import dynbep
from dynbep import bifunctions, flows, functions, sets

NAMES = {**vars(dynbep), **vars(sets), **vars(functions), **vars(bifunctions), "inf": np.inf}


@pytest.mark.parametrize(
    "text",
    [
        "Box(0, 1)",
        "Box(-inf, [1, 0.1])",
        "Ball(0, 2)",
        "L1Ball([1, 2])",
        "Reals()",
        "Halfspace([1, 1], 1.25)",
        "Polyhedron(A_ub=[[1, 2]], b_ub=[3], lower=0)",
        "Product(Box([0], [1]), Simplex(2), Ball([0, 0]), Simplex(3, 2), Box([2], [3]))",
        "Intersection(Ball(), Box(0))",
        "SecondOrderCone(3)",
        "SemidefiniteCone(2)",
        "Projected(abs, dim=2)",
        "LeastSquares([[1, 1]], [4]) + 0.5 * L1Norm()",
        "Distance(Ball())",
        "GroupNorm([[0, 1], [2]])",
        "TotalVariation((4, 4), isotropic=False)",
        "Huber([[1]], 0, 2)",
        "Proximal(sum, max)",
        "Affine([[0, 1], [-1, 0]], check=False) + Potential(Entropy())",
        "Operator(abs, lipschitz=2)",
        "Mixed([[1]], [[2]], check=False)",
        "BilevelProblem(Affine(1), Potential(SquaredDistance([4, 2])), domain=Box(0, 5), title='Mine')",
        "SplitProblem(EquilibriumProblem(Affine(1)), EquilibriumProblem(Affine(2)), [[1, 2]])",
        "L2(0, 2, nodes=8)",
    ],
)
def test_an_object_prints_as_it_was_written(text):
    assert repr(eval(text, NAMES)) == text


def test_large_and_traced_data_are_described():
    assert repr(functions.LeastSquares(scipy.sparse.eye_array(500), np.ones(500))) == (
        "LeastSquares(<500×500 sparse matrix>, <vector of 500>)"
    )
    seen = []
    jax.eval_shape(lambda radius: seen.append(repr(sets.Ball(0, radius))), 1.0)
    assert seen == ["Ball(0, <traced number>)"]


def test_each_method_can_be_made_from_its_repr():
    for cls in {*discrete.METHODS.values(), *(getattr(flows, name) for name in flows.__all__)} - {
        dynbep.Flow
    }:
        assert repr(eval(repr(cls()), {cls.__name__: cls})) == repr(cls())


def test_results_are_tables_in_which_text_stays_text():
    line = dynbep.catalog.line()
    comparison = dynbep.compare(line, {"<b>$x$": discrete.FBF()})
    solution = dynbep.solve(line)
    for result in comparison, comparison["<b>$x$"].trajectory, solution, dynbep.verify(line, solution):
        assert "<td" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert "&lt;b&gt;$x$" in comparison._repr_html_()


@pytest.mark.slow
def test_reports_show_their_findings():
    line = dynbep.catalog.line()
    hypotheses = dynbep.check_hypotheses(line, flows.FBF())
    geometric = dynbep.check_geometric_condition(line, "0.5/n^0.75", "n^0.75")
    assert hypotheses.assumptions[0].statement in html.unescape(hypotheses._repr_html_())
    assert "holds" in geometric._repr_html_() and repr(geometric.verdict) == "'holds'"
    assert hypotheses.assumptions[0].statement in repr(hypotheses.assumptions[0])
    assert "0.1" in dynbep.refine(line, flows.FBF(), "explicit", h=[0.1, 0.05], until=1)._repr_html_()
    grid = dynbep.map_schedules(line, discrete.FBF, step_powers=[0.75], penalty_powers=[0.5, 0.75], until=100)
    assert "<td" in grid._repr_html_() and "0.75" in grid._repr_html_()


def test_results_print_at_a_prompt():
    comparison = dynbep.compare(dynbep.catalog.line(), {"mine": discrete.FBF()})
    row = comparison["mine"]
    assert list(comparison.keys()) == ["mine"] and repr(comparison) == str(comparison)
    assert repr(row) == f"Result('mine': completed, error {row.error:.2e})"
    assert repr(row.trajectory) == str(row.trajectory)
    times = np.geomspace(1, 1e4, 50)
    found = dynbep.rate(times, times**-2.0)
    assert repr(found).startswith("2 (") and float(str(found)) == found


def test_what_a_method_is_handed_prints_briefly():
    seen = set()

    class Curious(discrete.FBF):
        def review(self, problem):
            seen.add(repr(problem))
            return []

        def loads(self, at, slopes):
            seen.add(repr(slopes))
            return []

        def update(self, levels, state, n):
            seen.add(repr(levels))
            return state.x

        def theorems(self, facts):
            seen.add(repr(facts))
            return []

    dynbep.iterate(dynbep.catalog.line(), Curious(), steps=1)
    dynbep.check_hypotheses(dynbep.catalog.line(), Curious())
    assert {text.split()[0] for text in seen} == {"<Structure", "<Slopes", "<Levels", "<Facts"}
    assert "<Slopes L=1, G=1>" in seen and max(map(len, seen)) < 500
