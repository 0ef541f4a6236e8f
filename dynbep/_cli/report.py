"""One self-contained HTML page about a problem."""

import base64
import importlib.resources
import io
import math
import re
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

from .. import __version__
from .._experiments.compare import Comparison
from .._files.comparison_table import columns_of
from .._files.disk import replacing
from .._plots.canvas import Panel, compose, write
from .._plots.checks import energy_panel, geometric_panels
from .._plots.curves import bound_panel
from .._plots.runs import comparison_panels, components_panel
from .._problems.problems import Statement
from .._solving.solution import Solution
from ..bifunctions import Potential
from ..functions._combination import WeightedSum
from .tasks import Checks

_LISTED_COORDINATES = 24
_FORMULAS = {
    "Affine": "⟨Mx + q, y − x⟩",
    "BilinearSaddle": "the saddle points of uᵀMv + aᵀu + bᵀv",
    "Mixed": "⟨Px + Qy + q, y − x⟩",
    "Operator": "⟨F(x), y − x⟩, for your operator F",
    "Saddle": "the saddle points of your function",
    "Nash": "the equilibria of your game",
    "General": "your bifunction",
    "Quadratic": "½xᵀQx + cᵀx",
    "LeastSquares": "½‖Ax − b‖²",
    "SquaredDistance": "½·dist(x, a)²",
    "Distance": "dist(x, a)",
    "L1Norm": "a weighted 1-norm",
    "Entropy": "Σ x log x",
    "MaxAffine": "max(Ax + b)",
    "Smooth": "your smooth function",
    "Proximal": "your function",
    "Reals": "the whole space",
    "Box": "a box, l ≤ x ≤ u",
    "Ball": "a ball, ‖x − c‖ ≤ r",
    "L1Ball": "a ball, ‖x − c‖₁ ≤ r",
    "Simplex": "a simplex, x ≥ 0 with a fixed sum",
    "Projected": "the set of your projection",
}
_KINDS = {"BilevelProblem": "Bilevel", "EquilibriumProblem": "Single-level", "SplitProblem": "Split"}


def _picture(panel: Panel) -> str:
    """One panel to an image, so that a narrow screen can stack them."""
    stream = io.BytesIO()
    write(compose([panel], managed=False), stream, "svg")
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()


def _describe(part: Any) -> str:
    if isinstance(part, WeightedSum):
        return " + ".join(
            ("" if weight == 1 else f"{float(weight):g} × ") + _describe(term) for weight, term in part.terms
        )
    if isinstance(part, Potential):
        return f"the minimum of {_describe(part.function)}"
    name = type(part).__name__
    return _FORMULAS.get(name, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _typeset(text: str) -> Markup:
    """Our own sentences, with their powers raised. Everything is escaped first."""
    power = r"\^(?:\(([^()]*)\)|([-−]?(?:[0-9]+(?:\.[0-9]+)?(?:e[-+][0-9]+)?|[a-z])))"
    return Markup(
        re.sub(
            power, lambda found: f"<sup>{(found[1] or found[2]).replace('-', '−')}</sup>", str(escape(text))
        )
    )


def _facts(comparison: Comparison) -> dict[str, str]:
    statement, n = Statement.of(comparison.problem), comparison._yardstick.posed.dim
    facts = {"Kind": f"{_KINDS[type(comparison.problem).__name__]}, with {n} unknown{'s' * (n != 1)}"}
    facts["First bifunction" if statement.second else "Lower level"] = _describe(statement.lower)
    if statement.upper is not None:
        facts["Upper level"] = _describe(statement.upper)
    facts["Domain"] = _describe(statement.domain)
    if statement.second is not None:
        facts["Second bifunction"] = (
            f"{_describe(statement.second.lower)} on {_describe(statement.second.domain)}"
        )
    return facts


def write_report(
    path: Path, name: str, solution: Solution, comparison: Comparison, checks: list[Checks]
) -> None:
    template = importlib.resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.globals.update(picture=_picture, geometric_panels=geometric_panels, energy_panel=energy_panel)
    environment.filters["typeset"] = _typeset
    environment.tests["finite"] = math.isfinite
    page = environment.from_string(template).render(
        title=comparison.problem.title or name,
        version=__version__,
        facts=_facts(comparison),
        solution=solution,
        coordinates=list(
            zip(
                comparison._yardstick.posed.start,
                solution.x.ravel(),
                solution.multiplier.ravel(),
                strict=True,
            )
        )[:_LISTED_COORDINATES],
        trajectories={
            label: components_panel(each.trajectory, comparison.answer, label)
            for label, each in comparison.results.items()
            if len(each.times) > 1
        },
        comparison=comparison,
        columns=columns_of(comparison),
        panels=comparison_panels(comparison),
        bounds=bound_panel(
            {label: each.trajectory for label, each in comparison.results.items()}, comparison._yardstick
        ),
        checks=checks,
    )
    with replacing(path, text=True) as stream:
        stream.write(page)
