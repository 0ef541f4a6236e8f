import concurrent.futures
import csv
import io

import numpy as np
import pytest

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows

TITLE = "<b>50% & $x_1$</b>"


@pytest.fixture(scope="module")
def comparison():
    line = catalog.line()
    methods = {
        "flow": flows.FBF(),
        "=scheme": discrete.FBF(),
        "_half": discrete.discretize(flows.FBF(), "explicit", 0.5),
        "too long": discrete.FBF(0.5, "n"),
        TITLE: discrete.SplitExtragradient(),
    }
    return dynbep.compare(
        dynbep.BilevelProblem(line.lower, line.upper, start=line.start, title=TITLE), methods
    )


def test_rows(comparison):
    assert [each.status for each in comparison.results.values()] == ["completed"] * 3 + ["diverged", "error"]
    scheme = comparison["=scheme"]
    # The Tikhonov point is at the distance √2/(1 + β) from the answer, and β = 0.9·n^0.75.
    assert scheme.error == pytest.approx(
        np.sqrt(2 / 10) / (1 + 900), rel=0.01
    ) and scheme.rate == pytest.approx(0.75, abs=0.02)
    assert (
        scheme.work_to[1e-2] == pytest.approx(3 * (43.7 / 0.9) ** (4 / 3), rel=0.2)
        and scheme.work_to[1e-6] is None
    )
    assert comparison["_half"].trajectory.t[-1] == 20_000
    assert dict(comparison) == comparison.results and "flow" in comparison and "other" not in comparison
    distances = comparison.flow_distances
    assert distances["_half"].max() == pytest.approx(distances["=scheme"].max() / 2, rel=0.35)


def test_names_and_titles_stay_text(comparison, tmp_path):
    assert TITLE in comparison.table()
    assert r"\textless{}b\textgreater{}50\% \& \$x\_1\$\textless{}/b\textgreater{}" in comparison.table(
        "latex"
    )
    assert [row["method"] for row in csv.DictReader(io.StringIO(comparison.table("csv")))][1] == "'=scheme"
    comparison.plot(tmp_path / "figure.svg")
    drawn = (tmp_path / "figure.svg").read_text()
    assert "&lt;b&gt;50% &amp; $x_1$&lt;/b&gt;" in drawn and ">_half<" in drawn
    comparison.plot(tmp_path / "figure.pdf")
    assert b"/Type3" not in (tmp_path / "figure.pdf").read_bytes()


STARTS = np.random.default_rng(0).uniform(-1, 1, (5, 4))
METHODS = [flows.FBF(), discrete.FBF("0.5/n^0.75", "n^0.75"), discrete.FBF("0.9/n^0.6", "n^0.6")]


def assert_matches_single_runs(problem, runs):
    assert len(runs) == len(METHODS) * len(STARTS)
    for run, (method, start) in zip(
        runs, ((method, start) for method in METHODS for start in STARTS), strict=True
    ):
        alone = (
            dynbep.simulate(problem, method, start=start, until=100)
            if method is METHODS[0]
            else dynbep.iterate(problem, method, start=start, steps=100)
        )
        np.testing.assert_allclose(run.x, alone.x, atol=1e-9)


def test_sweep(compilations):
    problem = catalog.skew_box(4)
    assert_matches_single_runs(
        problem, dynbep.sweep(problem, METHODS, starts=STARTS, until=100, batch_size=4)
    )
    compilations.clear()
    dynbep.sweep(problem, METHODS, starts=2 * STARTS[:3], until=100, batch_size=4)
    assert not compilations


@pytest.mark.slow
def test_sweep_on_a_local_cluster():
    from dask.distributed import Client, LocalCluster

    problem = catalog.skew_box(4)
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        assert_matches_single_runs(
            problem, dynbep.sweep(problem, METHODS, starts=STARTS, until=100, executor=client.get_executor())
        )


def test_one_failed_member_loses_no_other():
    with pytest.warns(dynbep.DynbepWarning, match="λβL"):
        runs = dynbep.sweep(
            catalog.line(),
            [
                discrete.FBF("0.5/n^0", "1*n^1"),
                discrete.FBF("0.5/n^1", "1*n^1"),
                discrete.SplitExtragradient(),
            ],
        )
    assert [run.status for run in runs] == ["diverged", "completed", "error"]

    def fussy(x):
        if x[0] > 100:
            raise RuntimeError("too far")
        return x

    problem = dynbep.EquilibriumProblem(bifunctions.Operator(fussy, 1))
    with (
        concurrent.futures.ThreadPoolExecutor(1) as pool,
        pytest.warns(dynbep.DynbepWarning, match="callback"),
    ):
        runs = dynbep.sweep(
            problem, discrete.Extragradient(), starts=[[1], [200], [2]], until=5, executor=pool
        )
    assert [run.status for run in runs] == ["completed", "error", "completed"] and "too far" in runs[
        1
    ].message
