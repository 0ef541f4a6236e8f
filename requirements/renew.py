# /// script
# requires-python = ">=3.11"
# dependencies = ["packaging", "uv"]
# ///
"""Write tested.txt with the newest releases, and lowest.txt with the lower bounds of pyproject.toml.

Each upper bound there moves to just above the newest release. Run .ci/run before committing the result.
"""

import re
import subprocess
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version
from uv import find_uv_bin

FOLDER = Path(__file__).parent
PYPROJECT = FOLDER.parent / "pyproject.toml"
HEADER = "# Written by renew.py. ./run installs these releases.\n"
# ./run builds the package, and any that has no wheel, with these.
BUILD_TOOLS = ["editables", "hatchling", "setuptools"]


def wanted() -> list[Requirement]:
    """Without the benchmarks' peers, since Numba would hold NumPy back."""
    project = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name != "benchmarks"]
    listed = [
        Requirement(each) for group in (BUILD_TOOLS, project["dependencies"], *extras) for each in group
    ]
    return [each for each in listed if each.name != project["name"]]


def restated(requirement: Requirement, lower_bound_as: str) -> str:
    """Without an upper bound on the minor release. One on the major release stays, since that is another library."""
    extras = f"[{','.join(requirement.extras)}]" if requirement.extras else ""
    bounds = [f"{lower_bound_as}{each.version}" for each in requirement.specifier if each.operator == ">="]
    majors = [str(each) for each in requirement.specifier if each.operator == "<" and "." not in each.version]
    excluded = [str(each) for each in requirement.specifier if each.operator == "!="]
    return requirement.name + extras + ",".join(bounds + majors + excluded)


def resolved(requirements: list[str], *options: str) -> str:
    command = [find_uv_bin(), "pip", "compile", "-", "--quiet", "--no-header", "--no-annotate"]
    command += ["--python-version", "3.11", *options]
    done = subprocess.run(
        command, input="\n".join(requirements), stdout=subprocess.PIPE, text=True, check=True
    )
    return HEADER + done.stdout


def with_upper_bounds_moved(pyproject: str, tested: str) -> str:
    def moved(found: re.Match[str]) -> str:
        newest = max(map(Version, re.findall(rf"^{found['name']}==(\S+)", tested, re.MULTILINE)))
        return f'{found["start"]}{newest.major}.{newest.minor + 1}"'

    return re.sub(r'(?P<start>"(?P<name>[\w-]+)>=[\w.]+,<)\d+\.\d+"', moved, pyproject)


if __name__ == "__main__":
    tested = resolved([restated(each, ">=") for each in wanted()], "--universal")
    # The old releases have no wheels for a later Python.
    lowest = resolved([restated(each, "==") for each in wanted()])
    PYPROJECT.write_text(
        with_upper_bounds_moved(PYPROJECT.read_text(encoding="utf-8"), tested), encoding="utf-8"
    )
    (FOLDER / "tested.txt").write_text(tested, encoding="utf-8")
    (FOLDER / "lowest.txt").write_text(lowest, encoding="utf-8")
