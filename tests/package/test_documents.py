"""Every example and every code block runs, and the layers keep their order."""

import ast
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from dynbep._cli.main import main

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted(path for path in (ROOT / "examples").glob("*.py") if path.name != "paper_rule.py")
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```" in path.read_text(encoding="utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)


def run_command(line):
    words = shlex.split(line, comments=True)
    if words == ["./run", "test"]:
        return  # this very run
    assert words[0] in ("dynbep", "./run"), f"no way to run {line!r}"
    result = CliRunner().invoke(main, words[1:], catch_exceptions=False)
    assert result.exit_code == 0, result.output


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page, tmp_path, monkeypatch):
    """A page's blocks run in order. A data block is written to the file that its first line names."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    assert blocks
    for language, code in blocks:
        assert language in ("python", "sh", "toml", "csv")
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif language == "sh":
            for line in code.splitlines():
                run_command(line)
        else:
            Path(code.partition("\n")[0].removeprefix("# ")).write_text(code, encoding="utf-8")


ROOMS = """_console _outcomes _numerics _inner sets functions bifunctions _problems _schedules _integrators _method
flows _running _verifying _solving _checks _experiments catalog _files _cvxpy _plots _cli"""
LAYERS = {room: height for height, room in enumerate(ROOMS.split())}


def test_imports_point_down():
    for path in (ROOT / "dynbep").rglob("*.py"):
        parts = path.relative_to(ROOT / "dynbep").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module] if getattr(node, "module", None) else [alias.name for alias in node.names]
                )
                assert not {name.split(".")[0] for name in names} & {"discrete", "cvxpy"}, path
                if getattr(node, "level", 0) == len(parts) and parts[0] in LAYERS:
                    assert all(LAYERS.get(name.split(".")[0], 0) <= LAYERS[parts[0]] for name in names), path


def test_importing_changes_only_the_precision():
    code = """
import os, sys, warnings, jax, diffrax, scipy.sparse.linalg
before = dict(jax.config.values), dict(os.environ), list(warnings.filters)
import dynbep, discrete
assert (jax.config.values, dict(os.environ), warnings.filters) == ({**before[0], "jax_enable_x64": True}, *before[1:])
assert "matplotlib" not in sys.modules
"""
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False).stderr == ""
    )


def test_a_small_script_waits_for_no_slow_import():
    code = """
import sys, dynbep
dynbep.simulate(dynbep.catalog.line(), dynbep.flows.FBF())
dynbep.check_geometric_condition(dynbep.catalog.line(), "0.5/n^0.75", "n^0.75")
print(*{"diffrax", "scipy.interpolate", "scipy.optimize", "matplotlib"} & set(sys.modules))
"""
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "\n"
    )
