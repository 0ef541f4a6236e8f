"""The options on how an MPS or LP file is read. Every command that takes a FILE takes them."""

from collections.abc import Callable
from typing import Any

import click

from .._files.models.choices import ALLOWED, Choices

_KEY = "dynbep.model_options"
_HELP = {
    "then": "A row of the model that chooses among its optima, in place of the norm.",
    "then_sense": "Whether that row is minimised or maximised.  [default: min]",
    "objective": "The row to optimise.  [default: the file's objective]",
    "sense": "Minimise or maximise the objective as written. negated: it is a maximum's, negated.",
    "negative_upper": "The lower bound of a variable that has only a negative upper one.",
    "triangles": "one: each quadratic entry stands for its mirror image too. both: it does not.",
    "vectors": "Which are read where RHS, RANGES or BOUNDS holds several.",
    "constant": "The sign with which the objective's right side is its constant.  [default: negated]",
    "unlisted": "What becomes of a variable that only a bound names.",
    "infinity": "The size from which a bound or a right side is no limit.",
}


def model_options(function: Callable[..., Any], hidden: bool) -> Callable[..., Any]:
    """Their values go to `given_choices`, so that no command has to pass them on."""
    for name, text in reversed(_HELP.items()):
        if name in ALLOWED:
            kind: dict[str, Any] = {"type": click.Choice(ALLOWED[name])}
        else:
            kind = {"type": float, "metavar": "SIZE"} if name == "infinity" else {"metavar": "ROW"}
        flag = "--" + name.replace("_", "-")
        function = click.option(flag, expose_value=False, callback=_keep, hidden=hidden, help=text, **kind)(
            function
        )
    return function


def _keep(context: click.Context, option: click.Parameter, value: Any) -> None:
    context.meta.setdefault(_KEY, {})[option.name] = value


def given_choices() -> Choices:
    context = click.get_current_context(silent=True)
    return Choices(**(context.meta.get(_KEY, {}) if context else {}))
