"""Every example gives the right numbers, every code block runs, and the layers keep their order."""

import ast
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from click.testing import CliRunner
from pytest import approx

from dynbep._cli.main import main

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted(path for path in (ROOT / "examples").glob("*.py") if path.name != "paper_rule.py")
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```" in path.read_text(encoding="utf-8")
]


def numbers(pattern, printed):
    return np.array(re.findall(pattern, printed), dtype=float)


def stops(printed):
    """The iterations and the errors that `paper_rule.report` prints, with a column each for ISEMS, EGM and EML."""
    found = numbers(r"after (\d+) iterations, (\S+) from", printed)
    return found[:, 0].reshape(-1, 3), found[:, 1].reshape(-1, 3)


def check_cvxpy_tie(it, printed):
    # The first two towns cost 1 less from the second plant, which has 50 to send on two routes.
    assert it.model.value == approx(540) and it.plan.value == approx(np.array([[25, 25, 20], [25, 25, 0]]))


def check_false_theorem(it, printed):
    assert it.found.kind == "diverges" and len(it.found.refuted) == 1
    assert numbers(r"λβL = (\d\.\d+)", printed)[-1] == 0.5  # the limit of Malitsky and Tam


def check_fbf_saddle(it, printed):
    flow, scheme, summable = (each.trajectory.final for each in it.comparison.values())
    assert flow == approx([0, 1], abs=1e-6) and scheme == approx([0, 1], abs=1e-6) and summable[1] < 0.9
    q = 2 * np.array([3, -2]) / np.arange(1.0, 100)[:, None] ** 0.75
    gaps = np.maximum(q[:, 0] - 2, 0) + np.maximum(-1 - q[:, 1], 0)
    assert numbers(r"total: +(\S+)", printed) == approx([gaps.sum() / 2], abs=1e-4)


def check_inpainting(it, printed):
    errors = np.abs(it.run.final - it.image)
    assert errors.mean() < 0.01 and errors[it.seen].max() < 0.01


def check_ipa_figures(it, printed):
    errors = numbers(r"(\S+) after 100", printed)
    assert errors[:3] == approx(errors[1], rel=0.02) and errors.max() < 1e-3
    assert errors[3:].argmin() == 3  # the inertia 0.5


def check_ipa_saddle(it, printed):
    # Σ1/(n(n + 1)) = 1, over 1 + v = 1.5.
    assert numbers(r"The sum is (\S+),", printed)[:2] == approx([2 / 3, 0], abs=1e-4)


def check_ipsa_circling(it, printed):
    late = it.run.x[it.run.t > 10_000]
    assert np.linalg.norm(late, axis=1).min() > 0.3 and late[:, 0].min() < -0.3 < 0.3 < late[:, 0].max()


def check_ipsa_figures(it, printed):
    sizes = numbers(r"(\S+) after 20", printed)
    assert sizes.max() < 0.01 and sizes[5:] == approx([sizes[4]] * 3, rel=1e-6)  # the penalty has no effect


def check_isems_cournot(it, printed):
    ((isems, egm, eml),), _ = stops(printed)
    assert min(isems, egm) > 10_000 and isems == approx(egm, rel=0.2) and eml > max(isems, egm)


def check_isems_l2(it, printed):
    counts, errors = stops(printed)
    assert counts[:, 2] == approx([15] * 4, abs=2) and counts[:, :2].min() > 1000 and errors.min() > 1


def check_isems_random(it, printed):
    counts, errors = stops(printed)
    assert errors.max() < 1e-4 and counts[:, 0].min() > 8


def check_largest_margin(it, printed):
    margins = scipy.optimize.LinearConstraint(it.labels[:, None] * it.rows, lb=1)
    best = scipy.optimize.minimize(lambda w: w[:2] @ w[:2], np.zeros(3), constraints=margins, tol=1e-12)
    assert it.best.x == approx(best.x, abs=1e-5)


def check_lyapunov(it, printed):
    energies = [it.energy(*row) for row in zip(it.path.t, it.path.x, it.path.velocity, strict=True)]
    assert (np.diff(energies) < 0).all() and numbers(r"t\^−(\d\.\d+)", printed) == approx([0.75], abs=0.02)
    weight = (1 + 1e4) ** -0.75
    for each in it.comparison.values():  # both follow the Tikhonov path
        assert each.trajectory.final == approx(np.array([3, 1]) + weight / (1 + weight), abs=1e-5)


def check_matrix_completion(it, printed):
    assert it.run.final == approx(it.matrix, abs=1e-9)


def check_paper_section(it, printed):
    for comparison in it.rotation, it.least_squares:
        assert (comparison["FBF"].rate, comparison["EAG"].rate) == approx((0.75, 1), abs=0.05)
    assert it.least_squares["FBi-PG"].rate == approx(1.5, abs=0.05)
    assert it.refinement.order == approx(1, abs=0.05)


def check_primal_dual_flow(it, printed):
    assert it.path.final == approx([2.5, 1.5, -1], abs=1e-6) and it.path.y[-1] == approx([1, 0.5], abs=1e-6)


def check_spiral_out(it, printed):
    radii = [np.linalg.norm(run.final) for run in it.runs.values()]
    assert radii == approx([1.04**30, 1, np.exp(1.2)], rel=1e-4)


def check_three_rules(it, printed):
    assert [each.order for each in it.found] == approx([1, 2, 3], abs=0.15)


def check_restart(it, printed):
    plain, restarted = (np.linalg.norm(run.final) for run in it.runs.values())
    gaps = np.diff(it.runs["Restarted"].events)
    # At last the flat direction alone moves, so that each cycle is the one before, scaled.
    assert restarted < plain / 100 and gaps[-1] == approx(gaps[-2], rel=1e-2)


def check_noisy_penalty(it, printed):
    assert list(it.rates.values()) == approx([0.5, 0.5], abs=0.1)
    last = it.squares["FBF scheme"][:, -1]
    assert abs(last.mean() - 0.0162996) < 4 * last.std() / 10  # from the recursion of its moments


def check_exponent_sweep(it, printed):
    assert it.rates == approx(list(it.powers), abs=0.03)


def check_schedule_map(it, printed):
    a, b = np.meshgrid(it.found.step_powers, it.found.penalty_powers, indexing="ij")
    assert np.array_equal(it.found.geometric == "holds", a + b > 1)  # Σλ/β is finite
    assert it.found.rate[it.found.guaranteed] == approx(b[it.found.guaranteed], abs=0.05)


def check_shared_resource(it, printed):
    # With a cap that does not bind, water at the price 2 makes the firms use its 12 units.
    assert it.found[-1].x == approx([5, 4, 3]) and it.found[-1].prices == approx([2, 0], abs=1e-8)


def check_split(it, printed):
    assert numbers(r"Σx = (\S+) and x₁ − x₂ = (\S+)", printed) == approx(np.array([[3, 1]] * 2), abs=1e-3)
    assert "least-norm solution: [1.5 0.5 1. ]" in printed


def check_tour_check(it, printed):
    assert numbers(r"total: +(\S+) ±", printed)[0] == approx(4, abs=1e-4)  # ∫2/(1 + t)^1.5
    assert it.energy.verdict == "holds"


def check_tour_compare(it, printed):
    assert [each.rate for each in it.comparison.values()] == approx([0.75, 0.75, 0.75, 1.25, 0.85], abs=0.02)


def check_tour_simulate(it, printed):
    assert it.best.x == approx([3, 1]) and it.path.final == approx([3, 1], abs=1e-5)
    assert it.run.final == approx([3, 1], abs=1e-3)


def check_traffic(it, printed):
    # The most entropy makes the two choices of a road independent.
    assert it.solution.x == approx(20 * np.outer([0.7, 0.3], [0.6, 0.4]).ravel())


def check_tune_schedule(it, printed):
    errors = numbers(r"error (\S+)", printed)
    assert (np.diff(errors) < 0).all() and errors[-1] < errors[0] / 4


@pytest.mark.slow
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script)])
    variables = runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)
    globals()[f"check_{script.stem}"](SimpleNamespace(**variables), printed)


def run_command(line):
    words = shlex.split(line, comments=True)
    if words in (["./run", "test"], ["./run", "demo"]):
        return  # this very run, and what `test_demo` runs in tests/cli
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


ROOMS = """_base _jax _linalg _operators _inequalities sets functions bifunctions _problems _schedules _method
_integrators flows _running _verifying _solving _checks _experiments catalog _files _cvxpy _plots _cli"""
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
