"""What the site adds to the plain pages: the front page, the reference, the gallery's figures, and MathML."""

import html
import importlib
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
_PARTS = ("sets", "functions", "bifunctions", "flows", "catalog", "toolkit")
_MODULES = ("dynbep", "discrete", *(f"dynbep.{part}" for part in _PARTS))
_SCRIPT = re.compile(r"^`(\w+\.py)`$", re.MULTILINE)
_figures: dict[str, list[str]] = {}


def _reference(name: str) -> str:
    module = importlib.import_module(name)
    members = (each for each in module.__all__ if callable(getattr(module, each)))
    return f"# {name}\n\n" + "\n\n".join(f"::: {name}.{each}" for each in members)


def on_files(files: Any, config: Any) -> Any:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for name in _MODULES:
        files.append(File.generated(config, f"reference/{name}.md", content=_reference(name)))
    scripts = _SCRIPT.findall((ROOT / "docs" / "gallery.md").read_text(encoding="utf-8"))
    for script in scripts[: int(os.environ.get("DYNBEP_DRAWN") or len(scripts))]:
        with tempfile.TemporaryDirectory() as folder:
            command, settings = (
                [sys.executable, ROOT / "examples" / script],
                {**os.environ, "MPLBACKEND": "Agg"},
            )
            subprocess.run(command, cwd=folder, env=settings, check=True, stdout=subprocess.DEVNULL)
            drawn = sorted(Path(folder).glob("*.png"))
            _figures[script] = [f"figures/{each.name}" for each in drawn]
            for name, figure in zip(_figures[script], drawn, strict=True):
                files.append(File.generated(config, name, content=figure.read_bytes()))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    def shown(found: re.Match[str]) -> str:
        code = (ROOT / "examples" / found[1]).read_text(encoding="utf-8")
        images = [f"![Drawn by {found[1]}]({name})" for name in _figures.get(found[1], [])]
        return "\n\n".join([*images, f'```python title="{found[1]}"\n{code}```'])

    return _SCRIPT.sub(shown, markdown) if page.file.src_uri == "gallery.md" else markdown


def on_page_content(content: str, **_: Any) -> str:
    """Formulas are typeset when the site is built, so that it needs no script from elsewhere."""

    def typeset(found: re.Match[str]) -> str:
        formula = convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")
        return f"<p>{formula}</p>" if found[1] == "div" else formula

    return re.sub(
        r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.DOTALL
    )
