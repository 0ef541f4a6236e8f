"""What the site adds to the plain pages: the front page, the reference, the gallery's scripts, and MathML."""

import html
import importlib
import inspect
import re
import sys
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

sys.path.insert(0, str(Path(__file__).parent))  # MkDocs loads this file by its path
from entries import tidied

ROOT = Path(__file__).parents[2]
_PARTS = ("sets", "functions", "bifunctions", "flows", "catalog", "toolkit")
_MODULES = ("dynbep", "discrete", *(f"dynbep.{part}" for part in _PARTS))
_OF_METHODS = ("discrete", "dynbep.flows")
_SCRIPT = re.compile(r"^\[(\w+\.py)\]\(\.\./examples/\1\)$", re.MULTILINE)
_NOTATION = (
    "The letters are [the manual's symbols](../ideas.md#symbols). In a formula, ^ raises and _ lowers what follows, "
    "and ∂₂f is the subdifferential of f in its second argument."
)
_OF_FORMULAS = (
    " [Methods](../methods.md#formulas) has these formulas typeset, and defines the steps that they share. "
    "[Schedules](../running.md#schedules) has the constants that the defaults name."
)
# Their constructors are not for users.
_MADE_BY_THE_PACKAGE = {
    "Comparison", "Facts", "Level", "Levels", "Slopes", "Solution", "Structure", "Trajectory", "Verification"
}  # fmt: skip
# What the checks and the studies return. Users read these, but never import or make one.
_RESULTS = (
    "_checks.geometric.GeometricReport",
    "_checks.hypotheses.HypothesesReport",
    "_method.theorem.Finding",
    "_checks.energy.EnergyReport",
    "_experiments.search.counterexample.Counterexample",
    "_experiments.compare.Result",
    "_experiments.refine.Refinement",
    "_experiments.schedule_map.ScheduleMap",
)


def _entry(module: Any, name: str) -> str:
    member = getattr(module, name)
    directive = f"::: {module.__name__}.{name}"
    if name in _MADE_BY_THE_PACKAGE:
        return f"{directive}\n    options: {{merge_init_into_class: false}}"
    if name == "Rodas4":  # its methods are for Diffrax to call
        return f"{directive}\n    options: {{members: false}}"
    if module.__name__ not in _OF_METHODS or not inspect.isclass(member):
        return directive
    # A method's constructor is generated, so its source shows no signature. Its hooks are for the package to call.
    arguments = ", ".join(f"{each}=…" for each in inspect.signature(member).parameters if each[0] != "_")
    options = "    options: {show_root_heading: false, show_root_toc_entry: false, members: false}"
    return f"## {name}\n\n```text\n{name}({arguments})\n```\n\n{directive}\n{options}"


def _reference(name: str) -> str:
    module = importlib.import_module(name)
    members = [each for each in module.__all__ if callable(getattr(module, each))]
    members.sort(key=lambda each: (inspect.isclass(getattr(module, each)), each.lower()))
    entries = [_entry(module, each) for each in members]
    if name == "dynbep":  # `Flow` and `Scheme` inherit most of their hooks from it
        entries.append("::: dynbep._method.method.Method")
    introduction = _NOTATION + (_OF_FORMULAS if name in _OF_METHODS else "")
    return "\n\n".join([f"# {name}", introduction, *entries])


def on_files(files: Any, config: Any) -> Any:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for name in _MODULES:
        files.append(File.generated(config, f"reference/{name}.md", content=_reference(name)))
    results = "\n\n".join(
        f"::: dynbep.{each}\n    options: {{merge_init_into_class: false}}" for each in _RESULTS
    )
    files.append(
        File.generated(config, "reference/results.md", content=f"# Reports and results\n\n{results}")
    )
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    def shown(found: re.Match[str]) -> str:
        code = (ROOT / "examples" / found[1]).read_text(encoding="utf-8")
        return f'```python title="{found[1]}"\n{code}```'

    return _SCRIPT.sub(shown, markdown) if page.file.src_uri == "gallery.md" else markdown


def on_page_content(content: str, **_: Any) -> str:
    """Formulas are typeset when the site is built, so that it needs no script from elsewhere."""

    def typeset(found: re.Match[str]) -> str:
        formula = convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")
        if "\\" in formula:
            raise ValueError(f"The formula {found[2]} has a command that cannot be typeset.")
        formula = formula.replace("<mo>&#x0002F;</mo>", '<mo lspace="0" rspace="0">/</mo>')
        return f"<p>{formula}</p>" if found[1] == "div" else formula

    content = tidied(content)
    return re.sub(
        r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.DOTALL
    )
