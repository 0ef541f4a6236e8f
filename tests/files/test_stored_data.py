import json
from pathlib import Path

import numpy as np
import pytest

import discrete
import dynbep
from dynbep import catalog

FIXTURES = Path(__file__).parent / "fixtures"
LEVELS = (
    '[lower]\nkind = "affine"\nM = [[1, 1], [1, 1]]\nq = -4\n[upper]\nkind = "affine"\nM = 1\nq = [-4, -2]\n'
)


def read(tmp_path, text):
    (tmp_path / "p.toml").write_text(text, encoding="utf-8")
    return dynbep.read_problem(tmp_path / "p.toml")


def test_format_1_opens():
    np.testing.assert_allclose(dynbep.solve(dynbep.read_problem(FIXTURES / "format1.toml")).x, [2.5, 1.5])
    run = dynbep.load(FIXTURES / "format1.npz")
    assert (run.status, run.method, run.kind, run.stats["steps"]) == ("completed", "FBF", "scheme", 3)
    np.testing.assert_allclose([run.x[0], run.y[0]], [[0, 0.5], [2.875 / 1.5, 2.375 / 1.5]])
    assert run.schedules["step"](16) == 0.0625


@pytest.mark.parametrize(
    ("domain", "nearest"),
    [
        ('kind = "reals"', [3, 4]),
        ('kind = "Box"\nlower = "-Inf"\nupper = [1, Inf]', [1, 4]),
        ('kind = "ball"\ncenter = 0\nradius = 1', [0.6, 0.8]),
        ('kind = "hyperplane"\nnormal = [[0], [1]]\noffset = −1', [3, -1]),
        ('kind = "simplex"\ndim = 2\ntotal = 3', [1, 2]),
        ('kind = "polyhedron"\nA_ub = [[1, 0]]\nb_ub = [1D0]', [1, 4]),
        ('kind = "product"\nsets = [{ kind = "simplex", dim = 1 }, { kind = "box", lower = [5] }]', [1, 5]),
    ],
)
def test_sets(domain, nearest, tmp_path):
    np.testing.assert_allclose(read(tmp_path, f"{LEVELS}[domain]\n{domain}").domain.project([3, 4]), nearest)


def test_functions_bifunctions_and_kinds_of_problem(tmp_path):
    np.savez(tmp_path / "data.npz", P=2 * np.eye(2))
    problem = read(
        tmp_path,
        """
        matrix = [[1, 0]]
        [first]
        bifunction = [
          { kind = "mixed", P = "data.npz:P", Q = { file = "data.npz", variable = "P" } },
          { kind = "bilinear_saddle", M = [[1]], weight = 10 },
        ]
        [second.bifunction]
        kind = "potential"
        function = [
          { kind = "l1_norm" }, { kind = "entropy" }, { kind = "quadratic", Q = 2 },
          { kind = "distance", to = { kind = "box", upper = 0 }, weight = 3 },
        ]""",
    )
    np.testing.assert_allclose(problem.first.bifunction.operator([1, 2]), [24, -2])
    assert problem.second.bifunction.function([1.0]) == pytest.approx(5)
    assert isinstance(read(tmp_path, '[bifunction]\nkind = "affine"\nM = 1'), dynbep.EquilibriumProblem)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LEVELS.replace("[upper]", "[uper]"), "`uper` is unknown. Did you mean 'upper'"),
        (LEVELS.replace('"affine"', '"afine"'), "Did you mean 'affine'"),
        (LEVELS.replace('"affine"', '"operator"'), "needs a Python function"),
        (LEVELS.replace("M = 1\n", ""), "`upper.M` is missing"),
        (LEVELS.replace("q = -4", 'q = [1, "x"]'), r"`lower.q\[1\]`"),
        (LEVELS.replace("q = -4", 'q = "bad.csv"'), "`lower.q`.*bad.csv.*line 2, column 1"),
        (LEVELS.replace("q = -4", 'q = "bsd.csv"'), "no such file. Did you mean 'bad.csv'"),
        (LEVELS.replace("M = 1\n", "M = -1\n"), "in `upper`.*not monotone"),
        (LEVELS + "start = [0, 0]", "above the first"),
        (LEVELS + '[domain]\nkind = "simplex"\ndim = 99999999999', "limit"),
        ("format = 2\n" + LEVELS, "newer"),
        ("start = " + "[" * 5000, "nests"),
        ("title = 'open", "not valid TOML"),
    ],
    ids=range(13),
)
def test_errors_name_the_file_and_the_key(text, message, tmp_path):
    (tmp_path / "bad.csv").write_text("1\n2x\n")
    with pytest.raises(ValueError, match=f"p.toml: .*{message}"):
        read(tmp_path, text)


@pytest.fixture(scope="module")
def path():
    return dynbep.simulate(catalog.line(), until=10)


def test_saved_and_loaded_is_identical(path, tmp_path):
    stepped = dynbep.iterate(catalog.line(), discrete.ProxPenalization(lambda n: 1 / n), steps=5)
    for run in (stepped, path):
        run.save(tmp_path / "run")
        loaded = dynbep.load(tmp_path / "run")
        for name in ("t", "x", "y", "work", "final", "average"):
            np.testing.assert_array_equal(getattr(loaded, name), getattr(run, name), strict=True)
        assert (loaded.stats, loaded.title, str(loaded)) == (run.stats, run.title, str(run))
    assert dynbep.check_energy(catalog.line(), loaded).verdict == "holds"
    path.to_csv(tmp_path / "run.csv")
    np.testing.assert_array_equal(
        np.loadtxt(tmp_path / "run.csv", delimiter=",", skiprows=1), np.c_[path.t, path.x, path.y]
    )


def test_damaged_and_newer_files(path, tmp_path):
    file = tmp_path / "run.npz"
    path.save(file)
    whole, members = file.read_bytes(), dict(np.load(file))
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    for content in (b"", whole[:-30], flipped):
        file.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            dynbep.load(file)
    header = json.dumps({**json.loads(members["header"].tobytes()), "format": 2})
    np.savez(file, **{**members, "header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(ValueError, match="format 2, which is newer"):
        dynbep.load(file)


def test_a_failed_write_leaves_the_old_file(path, tmp_path, monkeypatch):
    def full_disk(stream, **_):
        stream.write(b"half")
        raise OSError("No space left on device")

    (tmp_path / "run.npz").write_text("old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        path.save(tmp_path / "run.npz")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("run.npz", "old")]


def test_a_released_second_order_run_opens():
    run = dynbep.load(FIXTURES / "format1_flow.npz")
    assert (run.method, run.x.shape, run.t[-1], run.velocity) == ("HeavyBall", (5, 2), 10, None)
