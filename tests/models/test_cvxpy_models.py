import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize

import dynbep

CLOSED_FORMS = []


def closed_form(build):
    """`build` returns a problem, a second objective, and pairs of a variable and its value at the answer."""
    CLOSED_FORMS.append(build)
    return build


@closed_form
def least_norm_of_a_maximum():
    x = cp.Variable(2, nonneg=True)
    return cp.Problem(cp.Maximize(x[0] + 2 * x[1]), [x[0] + 2 * x[1] <= 5]), None, [(x, [1, 2])]


@closed_form
def a_second_maximum():
    x = cp.Variable(3, bounds=[0, 2])
    return cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(x) >= 3]), cp.Maximize([1, 3, 2] @ x), [(x, [0, 2, 1])]


@closed_form
def pseudoinverse():
    random = np.random.default_rng(0)
    A, b, x = random.normal(size=(6, 2)) @ random.normal(size=(2, 4)), random.normal(size=6), cp.Variable(4)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))), None, [(x, np.linalg.pinv(A) @ b)]


@closed_form
def atoms_of_constants_need_no_cone():
    x, p = cp.Variable(2), cp.Parameter(2, nonneg=True, value=[3, 4])
    rows = [x[0] >= cp.sqrt(4), cp.sum(x) >= cp.norm2(p)]
    return cp.Problem(cp.Minimize(cp.log(p[0]) * cp.sum(x)), rows), x[0], [(x, [2, 3])]


@closed_form
def a_singular_covariance_as_a_parameter():
    factors, x = np.random.default_rng(0).normal(size=(30, 4)), cp.Variable(30)
    risk = cp.Parameter((30, 30), PSD=True, value=factors @ factors.T)
    cost = cp.quad_form(x, risk) - 2 * factors[:, 0] @ x
    return cp.Problem(cp.Minimize(cost)), None, [(x, np.linalg.pinv(factors.T)[:, 0])]


@closed_form
def a_parameter_as_the_threshold_of_huber():
    x, threshold = cp.Variable(), cp.Parameter(nonneg=True, value=2)
    return cp.Problem(cp.Minimize(cp.huber(x - 9, threshold) + cp.square(x))), None, [(x, 2)]


@closed_form
def sparsest_fit():
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.square([1, -4, 2] @ x - 8))), cp.norm1(x), [(x, [0, -2, 0])]


@closed_form
def the_norm_leaves_out_auxiliary_variables():
    x = cp.Variable()
    return cp.Problem(cp.Minimize(cp.abs(x - 1) + cp.abs(x - 9))), None, [(x, 1)]


@closed_form
def an_atom_in_a_slack_constraint():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.pos(2 - cp.sum(x))), [cp.norm1(x - 3) <= 100]), None, [(x, [1, 1])]


@closed_form
def fairest_split():
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.sum(x) <= 7])
    return problem, cp.Minimize(cp.max(cp.multiply([1, 2, 4], x))), [(x, [4, 2, 1])]


@closed_form
def a_matrix_with_given_sums():
    X, rows, columns = cp.Variable((2, 3), nonneg=True), np.array([9, 12]), np.array([6, 7, 8])
    problem = cp.Problem(cp.Minimize(cp.sum(X)), [cp.sum(X, axis=1) == rows, cp.sum(X, axis=0) == columns])
    return problem, None, [(X, rows[:, None] / 3 + columns / 2 - 21 / 6)]


@closed_form
def a_symmetric_matrix_counts_each_entry():
    X = cp.Variable((2, 2), symmetric=True)
    return cp.Problem(cp.Minimize(cp.abs(X[0, 0] + X[0, 1] - 3))), None, [(X, [[2, 1], [1, 0]])]


@closed_form
def diagonal_and_nonpositive_variables():
    D, y = cp.Variable((2, 2), diag=True), cp.Variable(2, nonpos=True)
    problem = cp.Problem(cp.Minimize(0), [cp.trace(D) - y[0] + y[1] == 6])
    return problem, None, [(D, 2 * np.eye(2)), (y, [-2, 0])]


@closed_form
def a_pattern_of_entries_near_a_target():
    X = cp.Variable((2, 2), sparsity=([0, 1], [1, 1]))
    then = cp.Minimize(cp.sum(cp.square(X)) - 4 * X[0, 1])
    return cp.Problem(cp.Maximize(cp.sum(X)), [cp.sum(X) <= 4]), then, [(X, [[0, 3], [0, 1]])]


@closed_form
def atoms_that_both_levels_share():
    x, y = cp.Variable(), cp.Variable()
    fit, size = cp.square(x + y - 4), cp.square(x)
    then = cp.Minimize(fit + size + size + cp.square(x) + cp.square(y))
    return cp.Problem(cp.Minimize(fit + fit - 4 * (x + y))), then, [(x, 1.25), (y, 3.75)]


@closed_form
def parameters_anywhere():
    weight, row, cap = (
        cp.Parameter(nonneg=True, value=3),
        cp.Parameter(2, value=[1, 1]),
        cp.Parameter(value=1),
    )
    x = cp.Variable(2, bounds=[0, cap + 1])
    problem = cp.Problem(cp.Minimize(weight * cp.square(row @ x - weight)), [cap * weight * x[1] >= 0])
    return problem, cp.Maximize(weight * cap * x[0]), [(x, [2, 1])]


@closed_form
def quadratic_forms_in_both_levels():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(6 * cp.sum(x) - cp.quad_form(x, np.ones((2, 2)))))
    return problem, cp.Minimize(cp.quad_form(x, np.diag([1, 2]))), [(x, [2, 1])]


@closed_form
def a_variable_of_the_second_objective_alone():
    x, y = cp.Variable(), cp.Variable(nonneg=True)
    return cp.Problem(cp.Minimize(cp.abs(x - 2))), cp.square(y - x - 1), [(x, 2), (y, 3)]


@closed_form
def mixed_units_and_an_infinite_bound():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(1e9 * cp.sum(x)), [1e-6 * cp.sum(x) >= 4e-6, x <= [1, np.inf]])
    return problem, None, [(x, [1, 3])]


@closed_form
def huber_then_the_largest_entry():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.huber(x[0] - 2 * x[1] - 6))), cp.norm_inf(x), [(x, [2, -2])]


@pytest.mark.parametrize("build", CLOSED_FORMS, ids=lambda build: build.__name__)
def test_closed_forms(build):
    problem, then, answers = build()
    assert dynbep.solve_cvxpy(problem, then).status == "converged"
    for variable, answer in answers:
        value = variable.value_sparse if variable.attributes["sparsity"] else variable.value
        value = value.toarray() if sp.issparse(value) else value
        assert np.shape(value) == variable.shape
        np.testing.assert_allclose(value, answer, rtol=0, atol=1e-9)


def test_value_status_and_duals_are_those_of_cvxpy():
    X, y, z, w = cp.Variable((2, 2), nonneg=True), cp.Variable(2), cp.Variable(2), cp.Variable()
    rows = [np.array([[1, 2], [3, 4]]) >= X, y[0] + y[1] == cp.Parameter(value=3), cp.abs(y[0]) <= 50]
    rows += [X <= 9, z >= 1, z >= 2, z[0] + 2 * w <= 8]
    problem = cp.Problem(
        cp.Maximize(cp.sum(cp.multiply(np.array([[5, 6], [7, 8]]), X)) - 2 * cp.sum(y + z) + w + 1), rows
    )
    dynbep.solve_cvxpy(problem)
    assert problem.status == "optimal"
    ours = [problem.value, *(row.dual_value for row in rows)]
    problem.solve("HIGHS")
    for found, expected in zip(ours, [problem.value, *(row.dual_value for row in rows)], strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9, strict=True)


def test_a_parameter_is_read_at_each_call():
    x, total = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(0), [cp.sum(x) == total])
    for total.value in (2, -6):
        dynbep.solve_cvxpy(problem)
        np.testing.assert_allclose(x.value, total.value / 2)


def test_auxiliary_variables_make_no_tie():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1, cp.norm1(x - 3) <= 100])
    assert dynbep.solve_cvxpy(problem).is_unique is True
    assert dynbep.solve_cvxpy(problem, then=x[0]).is_unique is not False
    tied = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0, cp.sum(x) >= 1])
    assert dynbep.solve_cvxpy(tied, then=cp.sum(x)).is_unique is False


x = cp.Variable(2, name="x")
SQUARE = cp.Variable((2, 2), name="S", symmetric=True)


@pytest.mark.parametrize(
    ("cost", "rows", "then", "message"),
    [
        (cp.norm2(x), [], None, "Pnorm.*the objective"),
        (0, [x >= 1], -cp.sum(cp.log(x)), "log.*`then`"),
        (0, [x >= 0, cp.sum_squares(x) <= 1], None, "Constraint 1.*quad_over_lin"),
        (0, [cp.SOC(x[0], x)], None, "SOC"),
        (0, [SQUARE >> 0], None, "PSD"),
        (cp.trace(cp.Variable((2, 2), name="P", PSD=True)), [], None, "P is PSD"),
        (cp.Variable(name="count", integer=True), [], None, "count is integer"),
        (cp.sum(cp.Variable(2, name="on", boolean=[(0,)])), [], None, "on is boolean"),
        (0, [cp.FiniteSet(x, [1, 2])], None, "FiniteSet"),
        (0, [x >= 0], cp.Maximize(cp.norm1(x)), "`then` is not convex"),
        (cp.sum(x), [x >= 0], cp.transforms.indicator([x >= 1]), "`then` holds constraints"),
        (cp.transforms.indicator([x >= 1]), [], None, "the objective holds constraints, in its indicator"),
        (
            partial_optimize(cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1]), [x]),
            [x >= 0],
            None,
            "partial_optimize",
        ),
        (0, [cp.suppfunc(x, [x <= 1])(cp.Variable(2)) <= 1], None, "constraint 0 holds.*suppfunc"),
        (cp.perspective(cp.abs(x[0]), cp.Variable(nonneg=True)), [], None, "perspective"),
        (cp.quad_form(x, cp.psd_wrap(np.diag([1, -1]))), [], None, "The objective is not convex.*quad_form"),
        (cp.Parameter(name="price") * x[0], [], None, "price has no value"),
        (0, [x >= 1, cp.sum(x) <= 1], None, "infeasible"),
        (np.array([1, np.nan]) @ x, [x >= 0], None, "NaN"),
        (0, [], None, "no variables"),
    ],
)
def test_refusals_name_their_cause(cost, rows, then, message):
    x.value = [7, 8]
    with pytest.raises(ValueError, match=message):
        dynbep.solve_cvxpy(cp.Problem(cp.Minimize(cost), rows), then)
    assert x.value.tolist() == [7, 8]


@pytest.mark.skipif(cp.__version__.startswith("1.9."), reason="it has no scale in `huber`")
def test_huber_with_a_scale_to_be_found_is_refused():
    with pytest.raises(ValueError, match=r"cone.*HuberPerspective"):
        dynbep.solve_cvxpy(cp.Problem(cp.Minimize(cp.sum(cp.huber(x - 1, 1, cp.Variable(pos=True))))))


@pytest.mark.parametrize(("cost", "status"), [(-x[0], "no_solution"), (x[0], "unbounded")])
def test_a_failure_changes_no_value(cost, status):
    x.value = [7, 8]
    problem, then = cp.Problem(cp.Minimize(cost), [x >= 0]), cp.Maximize(x[1])
    with pytest.raises(dynbep.SolverError):
        dynbep.solve_cvxpy(problem, then)
    assert dynbep.solve_cvxpy(problem, then, throw=False).status == status
    assert x.value.tolist() == [7, 8] and problem.status is None


def test_wrong_arguments_and_a_missing_extra(monkeypatch):
    problem = cp.Problem(cp.Minimize(cp.norm1(x)))
    for arguments, message in (
        ({"then": x}, "shape"),
        ({"then": problem}, "Problem"),
        ({"solver": 1}, "solver"),
    ):
        with pytest.raises(TypeError, match=message):
            dynbep.solve_cvxpy(problem, **arguments)
    with pytest.raises(TypeError, match=r"cvxpy\.Problem"):
        dynbep.solve_cvxpy(dynbep.catalog.line())
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match=r"dynbep\[cvxpy\]"):
        dynbep.solve_cvxpy(problem)
