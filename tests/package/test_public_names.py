"""What `help` says, and how the source is laid out."""

import ast
import inspect
import re
from pathlib import Path

import pytest
from signatures import MODULES, arguments_of, public_objects

ROOT = Path(__file__).parents[2]
PUBLIC = dict(public_objects((*MODULES, "dynbep.toolkit")))
# Users get these from calls, and never make them.
RESULTS = (
    "Trajectory",
    "Solution",
    "Comparison",
    "Level",
    "Levels",
    "Facts",
    "Structure",
    "Slopes",
    "Status",
    "Verdict",
    "Verification",
)


def test_help_mentions_every_argument():
    silent = []
    for name, value in PUBLIC.items():
        if inspect.isclass(value) or inspect.isfunction(value):
            text = inspect.getdoc(value) or ""
            wanted = (
                []
                if name.rpartition(".")[2] in RESULTS
                else [each.strip("*=") for each in arguments_of(value)]
            )
            silent += [f"{name}({each})" for each in wanted if not re.search(rf"(?<!\w){each}(?!\w)", text)]
            silent += [] if text else [name]
    assert silent == []


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, value in PUBLIC.items()
        if ">>>" in str(getattr(value, "__doc__", "")) and callable(value)
    ],
)
def test_examples_in_docstrings(name):
    import doctest

    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0


def test_schemes_use_only_public_names():
    for path in (ROOT / "discrete").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("dynbep"):
                assert all(
                    f"{node.module}.{alias.name}" in PUBLIC or f"{node.module}.{alias.name}" in MODULES
                    for alias in node.names
                ), path
