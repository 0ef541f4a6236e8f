"""One self-contained HTML page about a problem."""

import base64
import inspect
import io
import itertools
import math
import re
import textwrap
from pathlib import Path

import jinja2
from markupsafe import Markup, escape

from .. import __version__
from .._experiments.compare import Comparison
from .._experiments.comparison_table import columns_of
from .._files.disk import replacing
from .._method.method import Method
from .._operators.calls import written
from .._plots.canvas import Panel, new_figure, write
from .._plots.checks import energy_panel, geometric_panels
from .._plots.quantities import bound_panel
from .._plots.runs import by_family, comparison_panels, components_panel
from .._plots.series import abscissa
from .._problems.problems import Statement
from .._problems.structure import has_two_parts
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
_DESCRIPTIONS = {
    "work": "Error against work",
    "plane": "The paths in a plane",
    "flow": "Each scheme's distance from its flow",
}
_KINDS = {"BilevelProblem": "Bilevel", "EquilibriumProblem": "Single-level", "SplitProblem": "Split"}


def _picture(panel: Panel) -> str:
    """One panel to an image, so that a narrow screen can stack them."""
    stream = io.BytesIO()
    write(new_figure([panel]), stream, "svg")
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()


def _describe(part: object) -> str:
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
    safe = str(escape(text))
    return Markup(re.sub(power, lambda found: f"<sup>{(found[1] or found[2]).replace('-', '−')}</sup>", safe))


def _typeset_formula(text: str) -> Markup:
    """A docstring's formula also has lowered indices, braces and code marks."""
    marked = str(_typeset(text.replace("`", "").replace("*", "·")))
    marked = re.sub(r"\^\{([^{}]*)\}", r"<sup>\1</sup>", marked)
    lowered = r"(?:(?<=\b[A-Z])|(?<=</sup>))_(?:\{([^{}]*)\}|(\w))"
    return Markup(re.sub(lowered, lambda found: f"<sub>{found[1] or found[2]}</sub>", marked))


def _from_docstring(method: Method) -> tuple[str, str]:
    """A method's title, and its formula, which is set off by indentation right after it."""
    title, formula, *_ = *inspect.cleandoc(type(method).__doc__ or type(method).__name__).split("\n\n"), ""
    return " ".join(title.split()), textwrap.dedent(formula) if formula.startswith(" ") else ""


def _comparison_figures(comparison: Comparison) -> dict[str, Panel]:
    """Each panel under the words that stand for it."""
    panels = comparison_panels(comparison)
    families = by_family(comparison, panels.pop("time"))
    figures = {f"Error against time. {family}".strip(): panel for family, panel in families.items()}
    return figures | {_DESCRIPTIONS[name]: panel for name, panel in panels.items()}


def _facts(comparison: Comparison) -> dict[str, tuple[str, str]]:
    """Each part of the problem in words, and as the call that makes it."""
    statement = Statement.of(comparison.problem)
    second = statement.second
    parts = {
        "First bifunction" if second else "Lower level": statement.lower,
        "Upper level": statement.upper,
        "Domain": statement.domain,
    }
    parts |= {"Second bifunction": second.lower, "Second domain": second.domain} if second else {}
    n = comparison._yardstick.posed.dim
    facts = {"Kind": (f"{_KINDS[type(comparison.problem).__name__]}, with {n} unknown{'s' * (n != 1)}", "")}
    facts |= {name: (_describe(part), repr(part)) for name, part in parts.items() if part is not None}
    if second:
        facts["Matrix"] = "the map from the first half to the second", written(statement.matrix)
    return facts


def write_report(path: Path, name: str, comparison: Comparison, checks: list[Checks]) -> None:
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.globals.update(picture=_picture, geometric_panels=geometric_panels, energy_panel=energy_panel)
    environment.filters.update(typeset=_typeset, formula=_typeset_formula)
    environment.tests["finite"] = math.isfinite
    runs = comparison._runs
    solution = comparison._yardstick.solution
    start = comparison._yardstick.posed.start
    coordinates = zip(start, solution.x.ravel(), solution.multiplier.ravel(), strict=True)
    page = environment.from_string(template).render(
        title=comparison.problem.title or name,
        version=__version__,
        facts=_facts(comparison),
        has_two_parts=has_two_parts(Statement.of(comparison.problem).lower._parts()),
        solution=solution,
        coordinates=list(itertools.islice(coordinates, _LISTED_COORDINATES)),
        trajectories={
            label: components_panel(run, comparison.answer, label)
            for label, run in runs.items()
            if len(run.t) > 1
        },
        accuracies={label: text for label, run in runs.items() for text in run._accuracy.values()},
        comparison=comparison,
        columns=columns_of(comparison),
        panels=_comparison_figures(comparison),
        methods={label: _from_docstring(method) for label, method in comparison._methods.items()},
        bounds=bound_panel(runs, comparison._yardstick, abscissa(runs)),
        checks=checks,
    )
    with replacing(path, text=True) as stream:
        stream.write(page)
