"""The cache on disk, other processes, and consoles."""

import os
import pickle
import subprocess
import sys

import jax
import pytest

import dynbep
from dynbep import catalog, flows
from dynbep._jax import disk_cache

RUN = """
import dynbep, discrete, jax
print(dynbep.iterate(dynbep.catalog.line(), discrete.FBF(), steps=9).final, jax.config.jax_compilation_cache_dir)
"""


def run(code, **settings):
    return subprocess.run(
        [sys.executable, "-c", code], env={**os.environ, **settings}, capture_output=True, check=True
    )


@pytest.mark.slow
@pytest.mark.usefixtures("compiled")
def test_a_damaged_cache_is_replaced_and_the_users_own_is_left_alone(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    first = run(RUN, DYNBEP_CACHE=str(ours))
    assert first.stdout.split()[-1] == b"None" and ours.stat().st_mode & 0o077 == 0 and list(ours.iterdir())
    for entry in ours.iterdir():
        entry.write_bytes(b"damaged")
    second = run(RUN, DYNBEP_CACHE=str(ours))
    assert (second.stdout, second.stderr) == (first.stdout, b"")
    assert all(entry.read_bytes() != b"damaged" for entry in ours.iterdir())
    third = run(RUN, DYNBEP_CACHE=str(tmp_path / "unused"), JAX_COMPILATION_CACHE_DIR=str(theirs))
    assert str(theirs).encode() in third.stdout and not (tmp_path / "unused").exists()


def test_the_cache_is_pruned_and_a_shared_or_blocked_folder_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 25)
    for age, name in enumerate(["jit_a-cache", "jit_b-cache", "jit_c-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    assert disk_cache.usable_folder(str(tmp_path)) == str(tmp_path)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["jit_a-cache", "jit_b-cache", "notes.txt"]
    (shared := tmp_path / "shared").mkdir()
    shared.chmod(0o777)
    assert disk_cache.usable_folder(str(shared)) is None
    assert disk_cache.usable_folder(str(tmp_path / "notes.txt" / "below")) is None


def test_errors_and_lambdas_survive_pickling():
    with pytest.raises(dynbep.SolverError) as raised:
        dynbep.simulate(catalog.line(), max_steps=3)
    copy = pickle.loads(pickle.dumps(raised.value))
    assert str(copy) == str(raised.value) and copy.trajectory.status == "max_steps"
    assert pickle.loads(pickle.dumps(flows.FBF(lambda t: 1 / (1 + t), 1.0))).step(3.0) == 0.25


def test_32_bit_mode_is_refused():
    with jax.enable_x64(False), pytest.raises((RuntimeError, ValueError), match="64"):
        dynbep.simulate(catalog.line())


@pytest.mark.slow
def test_a_windows_code_page():
    code = "import dynbep; print(dynbep.check_hypotheses(dynbep.catalog.line(), dynbep.flows.FBF()))"
    assert "lambda" in run(code, PYTHONIOENCODING="cp1252").stdout.decode("cp1252")


OUT_OF_TIME = """
import threading, numpy as np, scipy.sparse as sp, scipy.sparse.linalg
from dynbep._base.budget import Budget, OutOfTime
line = sp.diags_array([-1.3, 2, -0.7], offsets=[-1, 0, 1], shape=(22, 22))
cube = sp.csc_array(sp.kronsum(sp.kronsum(line, line), line))
try:
    Budget(0).wait_for(lambda: scipy.sparse.linalg.splu(cube), long=True, cancel=lambda: print("cancelled"))
except OutOfTime:
    print(threading.active_count() > 1)
"""


@pytest.mark.slow
def test_a_factorisation_that_outlasts_the_time_limit_does_not_spoil_the_exit():
    done = run(OUT_OF_TIME)
    assert done.stdout.split() == [b"cancelled", b"True"]
    assert all(line.startswith(b"dynbep: waiting") for line in done.stderr.splitlines())
