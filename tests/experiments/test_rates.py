"""`rate` and `refine` say what they saw."""

import collections
import pickle
import warnings

import numpy as np
import pytest

import dynbep


def read(t, values):
    with warnings.catch_warnings(record=True, action="always") as said:
        return dynbep.rate(t, values), bool(said)


def curves(seed):
    """Each has its family, the times, the values and the true power."""
    random = np.random.default_rng(seed)
    t = np.geomspace(1, 10 ** random.uniform(4, 8), random.choice([100, 200, 500]))
    r, scale = random.uniform(0.3, 3), 10 ** random.uniform(-3, 3)
    noise = np.exp(random.choice([0.01, 0.03, 0.1]) * random.normal(size=len(t)))
    logarithm, delay = np.log(1 + t) ** random.choice([-2, -1, 1, 2]), t[-1] ** random.uniform(0.1, 1)
    families = {
        "clean": (t**-r, r),
        "noisy": (t**-r * noise, r),
        "oscillating": (t**-r * np.cos(t), r),
        "early transient": ((t + 10) ** -r + 100 * np.exp(-t / 5), r),
        "rounding": (t ** -(r + 3) + 1e-15 * random.random(len(t)), r + 3),
        "logarithm": (t**-r * logarithm, r),
        "noisy logarithm": (t**-r * logarithm * noise, r),
        "delayed": ((t + delay) ** -r, r),
        "two powers": (t**-r + (t / np.sqrt(delay)) ** -(r + 1) * np.sqrt(delay) ** -r, r),
        "wave": (t**-r * (2 + np.sin(np.log(t) + seed)), r),
        "linear": (np.exp(-random.uniform(5, 60) * t / t[-1]) + 1e-16 * random.random(len(t)), np.inf),
        "noisy linear": (np.exp(-random.uniform(5, 30) * t / t[-1]) * noise, np.inf),
        "stall": (1 / t**2 + 10 ** random.uniform(-4, -1), 0.0),
        "growth": (t**r, -r),
    }
    return [(family, t, scale * values, power) for family, (values, power) in families.items()]


def test_no_wrong_power_comes_without_a_warning():
    kinds = collections.defaultdict(collections.Counter)
    for family, t, values, power in (each for seed in range(25) for each in curves(seed)):
        found, warned = read(t, values)
        kinds[family][found.kind] += 1
        assert warned or found == pytest.approx(power, abs=0.2), (family, found, power)
    # Nor may it warn of everything.
    expected = dict.fromkeys(["clean", "noisy", "oscillating", "early transient", "rounding"], "power")
    expected |= {"linear": "linear", "noisy linear": "linear", "stall": "stall", "growth": "growth"}
    assert all(kinds[family][kind] >= 22 for family, kind in expected.items()), kinds


def test_a_curve_that_overflows_has_not_fallen():
    t = np.geomspace(1, 1e5, 200)
    overflowed = np.select([t < 1e3, t < 1e4], [1 / t, np.inf], np.nan)
    for order in (slice(None), slice(None, None, -1)):
        found, warned = read(t[order], overflowed[order])
        assert (found, found.kind, warned) == (-np.inf, "growth", True)
    assert read(t, np.where(t < 2, np.inf, 1 / t)) == (pytest.approx(1), False)
    assert "zero throughout" in dynbep.rate(t, 0 * t).message


def test_each_kind_has_its_number():
    t = np.geomspace(1, 1e4, 200)
    with pytest.warns(dynbep.DynbepWarning, match=r"linearly, by a factor of about exp\(-0.001\)"):
        assert dynbep.rate(t, 0.999**t) == np.inf
    with pytest.warns(dynbep.DynbepWarning, match="faster than any power"):
        assert dynbep.rate(t, np.where(t < 50, 1 / t, 0)) == np.inf
    stall = pickle.loads(pickle.dumps(dynbep.rate(t, 1e10 * np.exp(-3 * np.log(t / 20) ** 2) + 0.1)))
    assert stall.kind == "stall" and abs(stall) < 0.02
    assert read(t, 1.001**t)[0] == -np.inf and np.isnan(dynbep.rate([1, 2], [1, 0.5]))
    assert dynbep.rate([1, 10, 100], [1, 0.1, 0.01]) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::dynbep.DynbepWarning")
def test_rounding_errors_that_add_up_after_a_sudden_fall_are_no_growth():
    t = np.arange(0.0, 100_001, 250)
    assert dynbep.rate(t, np.exp(-t / 18) + 4e-18 * t).kind in ("linear", "unclear")
    assert dynbep.rate(t, np.exp(-t / 18) + 4e-9 * t).kind == "growth"
