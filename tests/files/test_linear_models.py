import gzip
import json

import pytest
from click.testing import CliRunner

import dynbep
from dynbep._cli.main import main

# Maximise x + y + 7 with 1 ≤ x + y ≤ 4, y ≤ 1.5 and z = x − 2.
MPS = """NAME          PLAN
OBJSENSE
    MAX
ROWS
 N  profit
 L  room
 E  link
COLUMNS
    x         profit    1.0            room      1.0
    x         link      1.0
    y         profit    1.0            room      1.0
    =z        link      -1.0
RHS
    rhs       profit    -7.0           room      4.0
    rhs       link      2.0
RANGES
    rng       room      3.0
BOUNDS
 UP bnd       y         1.5
 FR bnd       =z
ENDATA
"""
LP = "Maximize\n obj: x + y + 7\nSubject To\n room: x + y <= 4\n link: x - z = 2\nBounds\n y <= 1.5\n z free\nEnd\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("m.mps", MPS.encode()),
        ("m.lp", LP.encode()),
        ("m.mps.gz", gzip.compress(MPS.encode())),
        ("M.MPS", MPS.replace("\n", "\r\n").encode("utf-16")),
    ],
)
def test_the_optimum_of_least_norm_under_its_names(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    result = CliRunner().invoke(
        main, ["solve", str(tmp_path / name), "--json", "-o", str(tmp_path / "x.csv")]
    )
    answer = json.loads(result.stdout)
    assert answer["objective"] == pytest.approx(11) and list(answer["variables"])[:2] == ["x", "y"]
    assert list(answer["variables"].values()) == pytest.approx([2.5, 1.5, 0.5])
    assert "\n=z" not in (tmp_path / "x.csv").read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MPS.replace(" UP bnd       y         1.5", " BV bnd       y"), r"integer.*\(y\)"),
        (MPS[:200], "cut short"),
        (MPS.replace("    y         profit    1.0 ", " y profit 1,0"), "line 11"),
        (MPS.replace("1.5", "1,5"), "line 19"),
        (MPS.replace("link      -1.0", "lnik      -1.0"), "lnik"),
        (MPS.replace("room      4.0", "room      -4.0"), "infeasible"),
    ],
)
def test_refusals(text, message, tmp_path):
    (tmp_path / "m.mps").write_text(text)
    with pytest.raises(ValueError, match=message):
        dynbep.read_problem(tmp_path / "m.mps")


def test_an_archive_that_is_small_only_when_compressed(tmp_path, monkeypatch):
    monkeypatch.setattr("dynbep._files.linear_models.MAX_TEXT_BYTES", 2**20)
    (tmp_path / "m.gz").write_bytes(gzip.compress(bytes(2**22)))
    with pytest.raises(ValueError, match="unpacks"):
        dynbep.read_problem(tmp_path / "m.gz")
