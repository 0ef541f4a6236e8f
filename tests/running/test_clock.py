"""The one clock: its limit, its progress and Ctrl-C."""

import io
import pickle
import threading

import pytest

import discrete
import dynbep
from dynbep._base import clock
from dynbep._base.budget import Budget, OutOfTime
from dynbep._running import driver, stretches


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_sees_the_progress_of_a_run_and_of_solve(monkeypatch):
    monkeypatch.setattr(clock, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(stretches, "first_attempts", lambda n: 5)
    stretches._last_speed.cache_clear()
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    dynbep.simulate(dynbep.catalog.line())
    assert "FBF flow" in terminal.getvalue() and "of 1e+08" in terminal.getvalue()
    with Budget(60, name="solve") as budget:
        budget.stage = "the path"
        budget.check()
    assert "solve, the path, 0 s of at most 60" in terminal.getvalue()


@pytest.mark.usefixtures("compiled")
def test_a_first_stretch_follows_the_last_run_but_only_so_far(monkeypatch):
    monkeypatch.setattr(stretches, "first_attempts", lambda n: 5)
    monkeypatch.setattr(stretches, "STRETCH_SECONDS", 1e9)  # so that no machine is too slow
    stretches._last_speed.cache_clear()
    pauses = []
    monkeypatch.setattr(driver, "_show_progress", lambda clock, request, t: pauses.append(t + 1))
    first, second = (dynbep.iterate(dynbep.catalog.line(), discrete.FBF(), steps=102) for _ in range(2))
    assert pauses == [5, 100] and (first.x == second.x).all()


def test_a_long_library_call_gives_its_result_or_its_error_or_is_left_behind():
    assert Budget().wait_for(lambda: 7, long=True) == 7
    with pytest.raises(ZeroDivisionError):
        Budget().wait_for(lambda: 1 / 0, long=True)
    release = threading.Event()
    with pytest.raises(OutOfTime):
        Budget(0.0).wait_for(release.wait, long=True)
    release.set()


def test_errors_carry_their_run_to_another_process():
    with pytest.raises(dynbep.SolverError) as raised:
        dynbep.simulate(dynbep.catalog.line(), max_steps=3)
    assert raised.value.status == "max_steps"
    run = raised.value.trajectory
    assert pickle.loads(pickle.dumps(dynbep.Interrupted(run))).trajectory.t[-1] == run.t[-1]
