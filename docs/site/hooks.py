"""What the site adds to the plain pages: the front page, the reference, the gallery's scripts, and MathML."""

import html
import importlib
import inspect
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
_PARTS = ("sets", "functions", "bifunctions", "flows", "catalog", "toolkit")
_MODULES = ("dynbep", "discrete", *(f"dynbep.{part}" for part in _PARTS))
_OF_METHODS = ("discrete", "dynbep.flows")
_SCRIPT = re.compile(r"^\[(\w+\.py)\]\(\.\./examples/\1\)$", re.MULTILINE)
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
    if module.__name__ not in _OF_METHODS or not inspect.isclass(member):
        return directive
    # A method's constructor is generated, so its source shows no signature. Its hooks are for the package to call.
    arguments = ", ".join(f"{each}=…" for each in inspect.signature(member).parameters if each[0] != "_")
    options = "    options: {show_root_heading: false, show_root_toc_entry: false, members: false}"
    return f"## {name}\n\n```text\n{name}({arguments})\n```\n\n{directive}\n{options}"


def _reference(name: str) -> str:
    module = importlib.import_module(name)
    members = (each for each in module.__all__ if callable(getattr(module, each)))
    return f"# {name}\n\n" + "\n\n".join(_entry(module, each) for each in members)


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

    # The signature has the defaults. In the list, two arguments that share an entry would both get the first's.
    content = re.sub(r",\s*default:\s*<code>.*?</code>", "", content)
    return re.sub(
        r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.DOTALL
    )
