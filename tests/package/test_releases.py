"""The lists of releases agree with pyproject.toml, and the suite minds deprecations."""

import tomllib
import warnings
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
GROUPS = {"": PROJECT["dependencies"], **PROJECT["optional-dependencies"], "benchmarks": []}
WANTED = {
    each.name: each for group in GROUPS.values() for each in map(Requirement, group) if ">=" in str(each)
}


def pins(name, python):
    lines = (ROOT / "requirements" / f"{name}.txt").read_text(encoding="utf-8").splitlines()
    environment = {"python_version": python, "python_full_version": f"{python}.9"}
    return {
        each.name: Version(str(each.specifier).removeprefix("=="))
        for each in (Requirement(line) for line in lines if not line.startswith("#"))
        if each.marker is None or each.marker.evaluate(environment)
    }


@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13", "3.14"])
def test_each_requirement_has_a_tested_release_that_it_allows(python):
    tested = pins("tested", python)
    for each in (Requirement(line) for group in GROUPS.values() for line in group):
        assert each.name == "dynbep" or tested[canonicalize_name(each.name)] in each.specifier


def test_the_lowest_releases_are_the_lower_bounds():
    lowest = pins("lowest", "3.11")
    for name, each in WANTED.items():
        assert [lowest[name]] == [
            Version(bound.version) for bound in each.specifier if bound.operator == ">="
        ]


@pytest.mark.parametrize("name", ["cvxpy", "diffrax", "equinox", "jax"])
def test_a_library_whose_internals_we_read_is_held_below_its_next_release(name):
    newest = pins("tested", "3.14")[name]
    assert f"{newest.major}.{newest.minor + 1}" not in WANTED[name].specifier


@pytest.mark.parametrize("kind", [DeprecationWarning, PendingDeprecationWarning, FutureWarning])
def test_a_deprecation_fails_a_test(kind):
    with pytest.raises(kind):
        warnings.warn("soon gone", kind, stacklevel=1)
