"""What will not fit is refused by name, before it is made."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.io
import scipy.sparse as sp

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows

LINE = catalog.line()
WIDE = dynbep.EquilibriumProblem(bifunctions.Affine(1.0), start=np.ones(200_000))


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2e8))


def refusal(call):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"GB of memory, and 0\.2 GB are free") as raised:
            call()
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
    return str(raised.value)


@pytest.mark.parametrize(
    "call",
    [
        lambda: dynbep.simulate(LINE, save=10**10),
        lambda: dynbep.simulate(WIDE),
        lambda: dynbep.simulate(WIDE, until=1, save=np.linspace(0, 1, 100)),
        lambda: dynbep.iterate(LINE, discrete.FBF(), steps=10**10, save=10**10),
        lambda: dynbep.iterate(LINE, discrete.FBF(), steps=10**10, save="all"),
        lambda: dynbep.sweep(LINE, flows.FBF(), save=10**10),
        lambda: dynbep.sweep(LINE, flows.FBF(), save=10**4, starts=np.ones((1000, 2))),
    ],
)
def test_too_many_saved_points(call):
    assert "`save`" in refusal(call)


def test_too_many_unknowns_for_solve():
    assert "200,000 unknowns" in refusal(lambda: dynbep.solve(WIDE))


def test_what_fits_is_not_refused():
    assert len(dynbep.iterate(LINE, discrete.FBF(), steps=9, save=10**10).t) == 10
    assert dynbep.iterate(LINE, discrete.FBF(), steps=10**10, save="all", tol=0.1).status == "converged"
    assert dynbep.iterate(WIDE, discrete.ProximalPoint(1.0), steps=1, save=2).final == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("m.mtx", scipy.io.mmwrite),
        ("m.npz", sp.save_npz),
        ("m.mat", lambda path, matrix: scipy.io.savemat(path, {"M": matrix})),
    ],
)
def test_a_small_file_that_declares_a_huge_matrix(name, write, tmp_path):
    write(tmp_path / name, sp.coo_array(([1.0], ([0], [0])), shape=(10**6, 10**6)))
    (tmp_path / "p.toml").write_text(f'[bifunction]\nkind = "affine"\nM = "{name}"\n')
    message = refusal(lambda: dynbep.read_problem(tmp_path / "p.toml"))
    assert name in message and "(1000000, 1000000)" in message


def test_a_problem_file_that_declares_a_huge_set(tmp_path):
    text = '[bifunction]\nkind = "affine"\nM = 1\n[domain]\nkind = "reals"\ndim = 1000000\n'
    (tmp_path / "p.toml").write_text(text)
    assert "1,000,000 unknowns" in refusal(lambda: dynbep.solve(dynbep.read_problem(tmp_path / "p.toml")))
