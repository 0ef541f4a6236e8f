import base64
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import dynbep
from dynbep._cli.main import main

TITLE = "<b>50% & $x_1$</b>"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return json.loads(result.stdout) if "--json" in arguments else result.output


@pytest.mark.slow
def test_demo():
    text = run("demo")
    errors = [float(each) for each in re.findall(r"relative error (\S+)", text)]
    assert len(errors) == 2 and max(errors) < 1e-3
    assert "Geometric condition (integral): holds" in text and text.rstrip().endswith("report.html")
    assert Path("dynbep-demo/trajectories.png").read_bytes().startswith(b"\x89PNG")
    assert dynbep.load("dynbep-demo/fbf-flow.npz").t[-1] == 1e8


@pytest.mark.slow
def test_from_a_starter_file_to_a_report():
    run("new")
    assert "exists already" in run("new", code=2)
    Path("problem.toml").write_text(Path("problem.toml").read_text().replace("My problem", TITLE))
    np.testing.assert_allclose(run("solve", "problem.toml", "--json")["x"], [3, 1])
    run("report", "problem.toml", "-o", "page.html")
    page = Path("page.html").read_text(encoding="utf-8")
    assert "<h1>&lt;b&gt;50% &amp; $x_1$&lt;/b&gt;</h1>" in page and "<script" not in page
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(links) > 12 and all(link.startswith(("data:", "#")) for link in links)
    assert b"<svg" in base64.b64decode(links[-1].partition(",")[2])


def test_run_on_a_real_case(cases):
    result = run("run", cases / "maragal" / "problem.toml", "--json")
    assert result["runs"]["FBF flow"]["error"] < 2e-4


def test_compare_takes_acronyms_and_survives_a_failure():
    rows = run("compare", "line", "-m", "ipsa,EGM", "split_extragradient", "--json", "--format", "svg")[
        "rows"
    ]
    assert [row["status"] for row in rows] == ["completed", "completed", "error"]
    assert {file.suffix for file in Path("dynbep-line").iterdir()} == {".svg", ".csv", ".tex"}


def test_exit_codes():
    assert run("check", "line", "--json")["outcome"] == "guaranteed"
    run("check", "line", "-m", "fbf", "--step", "0.5", "--penalty", "1", code=1)
    run("check", "skew_box", "-m", "flow", code=4)
    assert "diverged" in run("run", "line", "-m", "fbf", "--step", "0.5", "--penalty", "n", code=1)
    Path("none.toml").write_text('[bifunction]\nkind = "affine"\nM = 0\nq = [1]')
    assert "no_solution" in run("solve", "none.toml", code=1)


def test_mistakes_get_a_message():
    Path("broken.py").write_text("import dynbep\nproblem = dynbep.sets.Box(1, 0)\n")
    assert "Did you mean 'cournot'" in run("solve", "cournet", code=2)
    assert "Did you mean 'ISEMS'" in run("compare", "line", "-m", "isem", code=2)
    assert "broken.py, line 2" in run("solve", "broken.py", code=2)
    assert "`step`" in run("run", "line", "--step", "1/m", "--json", code=2)["error"]


def test_list_version_and_python_files():
    listing = run("list", "--json")
    assert len(listing["methods"]) == 34 and "cournot" in listing["catalog"]
    assert dynbep.__version__ in run("--version")
    Path("mine.py").write_text("import dynbep\nproblem = dynbep.catalog.line()\n")
    assert "[3, 1]" in run("solve", "mine.py")


@pytest.mark.slow
@pytest.mark.usefixtures("compiled")
def test_the_cache_on_disk_is_filled_and_then_used(tmp_path):
    def files_after_a_run():
        command = [sys.executable, "-m", "dynbep", "run", "line", "-m", "fbf", "--steps", "10"]
        subprocess.run(
            command,
            check=True,
            capture_output=True,
            env={**os.environ, "DYNBEP_CACHE": str(tmp_path / "cache")},
        )
        return {file.name for file in (tmp_path / "cache").iterdir()}

    first = files_after_a_run()
    assert any("stretch" in name for name in first) and files_after_a_run() == first


@pytest.mark.slow
def test_a_formula_stops_a_run():
    run("run", "line", "-m", "flow", "--stop", "x1 - 2 + 0*t*norm", "-o", "out")
    (saved,) = map(dynbep.load, Path("out").glob("*.npz"))
    assert saved.status == "stopped" and saved.final[0] == pytest.approx(2, abs=1e-9)
    assert "x1 to x2" in run("run", "line", "--stop", "x3", code=2)
