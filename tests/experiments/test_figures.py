"""Figures that could go into a paper."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import discrete
import dynbep

LINE = dynbep.catalog.line()


def names_in(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_many_methods_get_small_panels_whose_axis_the_bulk_sets(tmp_path):
    methods = {f"b = {b}": discrete.FBF(f"1/(G*n^{b / 20})") for b in range(9, 18)} | {
        "fast": discrete.PrimalDual()
    }
    comparison = dynbep.compare(LINE, methods)
    figure = comparison.plot(tmp_path / "many.svg")
    named = [
        name.partition(" (")[0] for axes in figure.axes for name in names_in(axes) if "other" not in name
    ]
    assert named == list(methods) and all(len(names_in(axes)) <= 7 for axes in figure.axes)
    assert comparison["fast"].errors.min() < 1e-13 < 1e-8 < figure.axes[0].get_ylim()[0]
    assert figure.axes[0].get_xlabel() == "iteration n"
    axes = Figure().add_subplot()
    assert comparison.plot(ax=axes, against="calls") is axes.figure
    assert names_in(axes)[0].startswith("fast") and names_in(axes)[-1] == "5 others"
    np.testing.assert_array_equal(axes.lines[1].get_xdata(), comparison["b = 17"].trajectory.work[1:])


def test_runs_share_the_users_axes():
    runs = [dynbep.iterate(LINE, discrete.FBF(), start=start) for start in ([0, 0], [9, -7])]
    curves, portrait = Figure().subplots(1, 2)
    for run in runs:
        run.plot(ax=curves, show=run.x[:, 0] ** 2 + 1, against="seconds")
        run.plot(ax=portrait, show="phase")
    assert (
        len({line.get_linestyle() for line in curves.lines}) == 2 and 0 < curves.lines[0].get_xdata()[-1] < 1
    )
    (starts,) = (line for line in portrait.lines if line.get_label() == "start")
    assert starts.get_xydata().tolist() == [[0, 0], [9, -7]] and portrait.get_ylim()[0] < -7
    assert names_in(dynbep.plot(runs, ax=Figure().add_subplot()).axes[0]).count("start") == 1
    with pytest.raises(ValueError, match="2 panels"):
        runs[0].plot(ax=curves, show=["error", "speed"])


def test_a_panel_says_so_where_no_theorem_gives_a_bound():
    run = dynbep.iterate(dynbep.catalog.line(), discrete.GoldenRatio(), steps=100)
    (axes,) = run.plot(show="error_bound").axes
    assert "No theorem bounds" in axes.texts[0].get_text()
    (axes,) = dynbep.iterate(LINE, discrete.FBF(), steps=100).plot(show="error_bound").axes
    assert "bound" in names_in(axes)


@pytest.mark.parametrize("upper", [[4.5, 3.5], [4.5, 1], [3, 1]], ids=["box", "segment", "point"])
def test_a_domain_of_any_dimension_is_outlined(upper):
    problem = dynbep.BilevelProblem(LINE.lower, LINE.upper, dynbep.sets.Box([3, 1], upper), start=upper)
    (axes,) = dynbep.iterate(problem, discrete.FBF(), steps=20).plot(show="phase").axes
    (corners,) = (each.get_xy() for each in axes.patches if each.get_label() == "domain")
    np.testing.assert_allclose([corners.min(axis=0), corners.max(axis=0)], [[3, 1], upper], atol=1e-3)
