"""Figures of many runs, their statistics, and the time axis."""

import dataclasses
import functools
import itertools

import numpy as np
import pytest
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy.stats import gmean

import discrete
import dynbep
from dynbep._experiments.ensembles import aligned, summarize

LINE = dynbep.catalog.line()
ANSWER = np.array([3.0, 1.0])
STATISTICS = {"mean": np.mean, "median": np.median, "geometric_mean": gmean}
T = np.arange(21.0)


@functools.cache
def _template():
    return dynbep.iterate(LINE, discrete.FBF(), steps=20, save="all")


def run_of(errors, t=T):
    """A run with these relative errors."""
    return dataclasses.replace(_template(), t=np.asarray(t), x=np.outer(1 + errors, ANSWER), work=2 * t)


def decays(count, seed=0):
    return np.exp(-np.outer(np.random.default_rng(seed).uniform(0.1, 0.5, count), T))


def drawn(runs, panels=1, **options):
    axes = Figure(figsize=(3.4 * panels, 3), layout="constrained").subplots(1, panels)
    dynbep.plot(runs, ax=axes, answer=ANSWER, **{"show": "error"} | options)
    return axes


def lines_in(axes):
    return {line.get_label(): line for line in axes.lines if not line.get_label().startswith("_")}


def of_kind(axes, kind):
    return [each for each in axes.collections if isinstance(each, kind)]


def test_a_summary_is_of_the_runs_that_are_left_and_ends_with_half_of_them():
    values = [[1, 2, 3, 4], [3, np.nan, 5], [5, 8], [7, np.inf]]
    found = summarize([T[: len(each)] for each in values], values, "mean")
    np.testing.assert_array_equal(found.center, [4, 5, 4, np.nan])
    np.testing.assert_allclose([found.low, found.high], [[1.6, 2.6, 3.2, np.nan], [6.4, 7.4, 4.8, np.nan]])
    assert found.runs.tolist() == [4, 2, 2, 1]


def test_runs_are_interpolated_but_never_continued():
    coarse = np.array([2.0, 9.0, 30.0])
    t, table = aligned([coarse, T, coarse], [np.exp(-coarse), T, 5 - coarse])
    np.testing.assert_array_equal(t, [*T, 30])
    expected = [np.where(t < 2, np.nan, np.exp(-t)), [*T, np.nan], np.where(t < 2, np.nan, 5 - t)]
    np.testing.assert_allclose(table, expected, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("summary", STATISTICS)
def test_each_ensemble_has_its_summary_band_and_colour(summary):
    tables = {"$a$": decays(40), "b": 3 * decays(7, seed=1)}
    ensembles = {name: [run_of(row) for row in table] for name, table in tables.items()}
    axes, components = drawn(
        ensembles | {"exact": _template()}, 2, show=["error", "components"], summary=summary
    )
    assert {"exact", "10% to 90% quantiles"} < set(lines_in(axes))
    assert not any(text.get_parse_math() for text in axes.get_legend().texts)
    for (name, table), band in zip(tables.items(), of_kind(axes, PolyCollection), strict=True):
        label = f"{name}, {summary.replace('_', ' ')} of {len(table)}"
        line, first = lines_in(axes)[label], lines_in(components)[label]
        np.testing.assert_allclose(line.get_ydata(), STATISTICS[summary](table, axis=0), rtol=1e-9)
        np.testing.assert_allclose(first.get_ydata(), STATISTICS[summary](3 + 3 * table, axis=0))
        t, y = band.get_paths()[0].vertices.T
        np.testing.assert_allclose([y[t == 9].min(), y[t == 9].max()], np.quantile(table[:, 9], [0.1, 0.9]))
        assert to_hex(band.get_facecolor()[0]) == to_hex(line.get_color()) == to_hex(first.get_color())


def test_the_legend_says_how_many_runs_are_left():
    table = decays(5)
    runs = [run_of(row[:k], T[:k]) for row, k in zip(table, [21, 21, 21, 8, 1], strict=True)]
    line = lines_in(drawn(runs, summary="mean"))["FBF scheme, mean of 5 (3 at its end)"]
    expected = [*table[:4, :8].mean(axis=0), *table[:3, 8:].mean(axis=0)]
    np.testing.assert_allclose(line.get_ydata(), expected, rtol=1e-9)


def test_a_portrait_shows_the_path_of_the_summary():
    table = decays(5)
    line = lines_in(drawn(map(run_of, table), show="phase", summary="median"))["FBF scheme, median of 5"]
    np.testing.assert_allclose(line.get_xydata(), np.outer(1 + np.median(table, axis=0), ANSWER))


def test_no_run_is_picked_for_its_luck():
    sizes = np.linspace(1, 2, 1000)
    runs = [run_of(size + 0 * T) for size in sizes]
    (faint,) = of_kind(drawn(runs, summary="mean"), LineCollection)
    picked = [each[0, 1] for each in faint.get_segments()]
    assert len(picked) == 20 and abs(np.mean(picked) - 1.5) < 3 * sizes.std() / np.sqrt(20)
    axes = drawn(runs)
    assert len(of_kind(axes, LineCollection)[0].get_segments()) == 1000 and len(axes.lines) == 1
    named = drawn({f"r{k}": run for k, run in enumerate(runs[:13])})
    assert list(lines_in(named)) == ["r0", "r3", "r6", "r9", "r12", "8 others"]


def assert_one_colour_is_one_run(panels, names):
    pairs = {
        (label.partition(" (")[0], to_hex(line.get_color()))
        for axes in panels
        for label, line in lines_in(axes).items()
        if label.partition(" (")[0] in names
    }
    assert len(pairs) == len({name for name, _ in pairs}) == len({color for _, color in pairs}) > 1


def test_one_colour_is_one_run_in_all_panels_and_calls(tmp_path):
    runs = {f"r{k}": run_of(row) for k, row in enumerate(decays(12))}
    show = ["error", lambda x: 9 - x[0], "phase", "components"]
    assert_one_colour_is_one_run(drawn(runs, 4, show=show), runs)
    panels = Figure().subplots(1, 2)
    for axes, names in zip(panels, [["r0", "r1"], ["r2", "r1", "r0"]], strict=True):
        for name in names:
            dynbep.plot({name: runs[name]}, ax=axes, show="error", answer=ANSWER)
    assert_one_colour_is_one_run(panels, runs)
    methods = {f"b = {b}": discrete.FBF(f"1/(G*n^{b / 20})") for b in range(9, 19)}
    figure = dynbep.compare(LINE, methods).plot(tmp_path / "families.svg", show=["error", "speed", "phase"])
    assert_one_colour_is_one_run(figure.axes, methods)


@pytest.mark.parametrize(("numbers", "scale"), [([3, 1, 2], "linear"), ([1e4, 1, 100], "log")])
def test_a_colour_bar_is_in_order_in_grey_too(numbers, scale):
    axes = drawn(map(run_of, decays(3)), color_by={"$b": numbers})
    bar = axes.figure.axes[-1]
    assert (bar.get_yscale(), bar.get_ylabel()) == (scale, "$b")
    np.testing.assert_allclose(bar.get_ylim(), [min(numbers), max(numbers)])
    high, low, middle = of_kind(axes, LineCollection)[0].get_colors()[:, :3] @ [0.3, 0.6, 0.1]
    assert low + 0.15 < middle < high - 0.15
    axes.figure.draw_without_rendering()


def test_a_short_run_shows_t_itself_and_slopes_stay_powers():
    axes = drawn(run_of(np.exp(-T / 2)), slopes=[2])
    curve, reference = axes.lines
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "log")
    np.testing.assert_array_equal(curve.get_xdata(), T)
    t, y = reference.get_data()
    np.testing.assert_allclose(np.diff(np.log(y)) / np.diff(np.log1p(t)), -2)
    assert len(t) > 10
    np.testing.assert_array_equal(drawn(_template(), time="log").lines[0].get_xdata(), 1 + T)
    long = run_of(np.exp(-T), 50 * T)
    assert [drawn(long, time=each).get_xscale() for each in (None, "linear")] == ["log", "linear"]


@pytest.mark.parametrize("time", ["log", "linear"])
@pytest.mark.parametrize(
    ("first", "last"), [(0, 3), (1, 30), (0, 97), (0, 2e4), (0, 9e5), (2e4, 9e5), (1e5, 1.2e5), (0, 1e14)]
)
def test_labels_of_time_do_not_overlap(time, first, last):
    axes = drawn(run_of(np.exp(-T), np.linspace(first, last, 21)), time=time)
    axes.figure.draw_without_rendering()
    low, high = axes.get_xlim()
    labels = [
        each
        for each in axes.get_xticklabels(which="both")
        if each.get_text() and low <= each.get_position()[0] <= high
    ]
    boxes = sorted((each.get_window_extent() for each in labels), key=lambda box: box.x0)
    assert len(boxes) >= 2 and all(left.x1 + 2 < right.x0 for left, right in itertools.pairwise(boxes))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time": "lin"}, "`time` must be"),
        ({"summary": "average"}, "`summary` must be"),
        ({"summary": "geometric_mean", "show": lambda x: -x[0]}, "not negative"),
        ({"color_by": [1, 2]}, "each of the 3 runs, but has 2"),
        ({"color_by": [1, 2, np.nan]}, "color_by"),
        ({"color_by": {"a": 1, "b": 2}}, "label: numbers"),
    ],
)
def test_a_bad_argument_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        drawn(map(run_of, decays(3)), **options)
    with pytest.raises(TypeError, match="'b' is empty"):
        drawn({"a": [_template()], "b": []})


@pytest.mark.filterwarnings("ignore::dynbep.DynbepWarning")
def test_a_diverging_run_hides_neither_other_runs_nor_labels():
    wild = dynbep.iterate(LINE, discrete.FBF(5, 1), steps=1000, throw=False)
    low, high = drawn([wild, _template()], show="components").get_ylim()
    assert -10 < low < _template().x.min() < _template().x.max() < high < 10
    axes = drawn(wild, show="components")
    axes.figure.draw_without_rendering()
    boxes = [each.get_window_extent() for each in axes.get_yticklabels()]
    assert len(boxes) > 2 and all(below.y1 < above.y0 for below, above in itertools.pairwise(boxes))
