"""Problem files: TOML that names classes and their arguments, or a model. Reading one runs no code."""

import os
from dataclasses import dataclass, field, fields
from pathlib import Path

from .._base.arguments import as_positive
from .._problems.problems import Problem
from .linear_models import ENDINGS, ModelFile, read_model
from .models.choices import Choices
from .tables.builder import problem_that_fits
from .tables.keys import sentence
from .tables.values import Values
from .toml_text import parse_document


@dataclass
class ProblemFile:
    problem: Problem
    # Each method's table as it was written, under its key for messages. The command line makes the methods.
    methods: dict[str, dict[str, object]] = field(default_factory=dict)
    until: float | None = None
    model: ModelFile | None = None


def read_problem(
    path: str | os.PathLike[str],
    *,
    then: str | None = None,
    then_sense: str | None = None,
    objective: str | None = None,
    sense: str | None = None,
    negative_upper: str | None = None,
    triangles: str | None = None,
    vectors: str | None = None,
    constant: str | None = None,
    unlisted: str | None = None,
    infinity: float | None = None,
) -> Problem:
    """Read a problem file, or a linear or quadratic program.

    The options are for models. Those from `sense` on settle what tools disagree on. Where one is left out and
    could change the answer, a `DynbepWarning` says which reading was taken.

    Parameters
    ----------
    path : path
        A TOML problem file, or a model in an .mps, .qps, .lp or .gz file. A model becomes the problem of finding
        its optimum of least norm, with its variables in the order of the file.
    then : str, optional
        A row, usually a second free one, that chooses among the optima in place of the norm.
    then_sense : {"min", "max"}, optional
        Whether that row is minimised, as by default, or maximised.
    objective : str, optional
        The row to optimise, in place of the file's objective.
    sense : {"min", "max", "negated"}, optional
        Whether the objective is minimised or maximised as it is written, or is that of a maximum, negated.
    negative_upper : {"free", "zero"}, optional
        The lower bound of a variable that has only a negative upper one.
    triangles : {"one", "both"}, optional
        Whether each entry of an MPS file's quadratic section stands for its mirror image too, or only for itself.
    vectors : {"first", "all"}, optional
        Which are read where RHS, RANGES or BOUNDS holds several.
    constant : {"negated", "plain"}, optional
        Whether the right side of an objective's row is the negative of its constant, as by default, or the constant.
    unlisted : {"keep", "refuse"}, optional
        What becomes of a variable that only a bound names.
    infinity : float, optional
        The size from which a bound or a right side is no limit.

    Returns
    -------
    BilevelProblem, EquilibriumProblem or SplitProblem

    Raises
    ------
    ValueError
        Naming the file, and the key, cell or line at fault.
    """
    given = locals()
    choices = Choices(**{option.name: given[option.name] for option in fields(Choices)})
    return read_problem_file(Path(path), choices).problem


def read_problem_file(path: Path, choices: Choices) -> ProblemFile:
    try:
        if path.suffix.lower() == ".py":
            raise ValueError(
                "it is Python, and reading a problem file runs no code. Import it, or use the command line"
            )
        if path.suffix.lower() in ENDINGS:
            model = read_model(path, choices)
            return ProblemFile(model.problem, model=model)
        choices.require_none()
        document = parse_document(path)
        methods = document.pop("methods", [])
        until = document.pop("until", None)
        if until is not None:
            until = float(as_positive(Values(path.parent, {}).read("until", until, "until"), "until"))
        return ProblemFile(problem_that_fits(path.parent, document, {}), _method_tables(methods), until)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {sentence(error)}") from None


def _method_tables(methods: object) -> dict[str, dict[str, object]]:
    """`[[methods]]` tables, `[methods.NAME]` tables, or a list of names."""
    if isinstance(methods, dict) and all(isinstance(table, dict) for table in methods.values()):
        return {f"methods.{name}": {"kind": name, "name": name, **table} for name, table in methods.items()}
    if isinstance(methods, list) and all(isinstance(entry, dict | str) for entry in methods):
        return {
            f"methods[{k}]": {"kind": entry} if isinstance(entry, str) else entry
            for k, entry in enumerate(methods)
        }
    raise ValueError("`methods` must be [[methods]] tables, each with a `kind`, or a list of names")
