import json
import os
import signal
import threading

import numpy as np
import pytest
from click.testing import CliRunner

import discrete
import dynbep
from dynbep import catalog, flows
from dynbep._cli.main import main


@pytest.mark.parametrize("power", [0.5, 2.0, 6.0])
def test_rate_reads_neither_the_floor_nor_the_zeros(power):
    t = np.geomspace(1, 1e6, 600)
    noise = 1e-16 * np.random.default_rng(0).random(600)
    assert dynbep.rate(t, t**-power + noise) == pytest.approx(power, abs=0.02)
    assert dynbep.rate(t, t**-power * np.cos(t)) == pytest.approx(power, abs=0.1)


def test_measures_match_their_definitions():
    run = dynbep.iterate(catalog.line(), discrete.FBF(), steps=20, save="all")
    expected = {
        "error": np.linalg.norm(run.x - [3, 1], axis=1) / 10**0.5,
        "lower_value": (run.x.sum(axis=1) - 4) ** 2 / 4,
        "speed": np.r_[0, np.linalg.norm(np.diff(run.x, axis=0), axis=1)],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(dynbep.measure(catalog.line(), run, name), values, atol=1e-12)


def test_a_map_of_schedules():
    found = dynbep.map_schedules(
        catalog.line(), discrete.FBF, step_powers=[0.25, 0.75], penalty_powers=[0.25, 0.75]
    )
    assert found.geometric.tolist() == [["fails", "fails"], ["fails", "holds"]]
    assert found.status[0, 1] == "diverged" and not found.guaranteed[0, 1] and found.guaranteed[1, 1]
    assert found.rate[1, 1] == pytest.approx(0.75, abs=0.05)


def test_refinement_has_order_one(tmp_path):
    found = dynbep.refine(catalog.line(), flows.FBF(), "explicit")
    assert found.order == pytest.approx(1, abs=0.1) and found.plot(tmp_path / "refine.png").axes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "key"),
    [("measure line", "rate"), ("refine line", "order"), ("map-schedules line", "guaranteed")],
)
def test_on_the_command_line(command, key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, [*command.split(), "--json"], catch_exceptions=False)
    assert result.exit_code == 0 and key in json.dumps(json.loads(result.stdout))


def test_ctrl_c_ends_a_sweep_that_would_take_days():
    timer = threading.Timer(3, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            dynbep.sweep(catalog.line(), [discrete.FBF()], starts=np.zeros((4, 2)), until=1e13)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
