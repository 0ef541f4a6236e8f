"""The process around a command: the compilation cache, warnings, and errors without tracebacks."""

import functools
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

import click
import jax

from .._base.outcomes import DynbepWarning, SolverError
from .._jax.entry import entry_point
from .as_json import dumps

OK = 0
FAILED = 1
BAD_INPUT = 2
INCONCLUSIVE = 3
WITHOUT_CONDITION = 4
INTERRUPTED = 130


def command(function: Callable[..., tuple[int, Any, str]]) -> Callable[..., None]:
    """Run a function that returns its exit code, its result as data, and its result as text."""

    @click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
    @functools.wraps(function)
    def wrapped(as_json: bool, **arguments: Any) -> None:
        as_json = as_json or bool(click.get_current_context().find_root().params.get("as_json"))
        with warnings.catch_warnings():
            warnings.simplefilter("default", DynbepWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {message}", err=True)
            try:
                code, data, text = entry_point(function)(**arguments)
            except KeyboardInterrupt:
                code, data, text = _error(INTERRUPTED, "Interrupted.")
            except (SolverError, MemoryError, jax.errors.JaxRuntimeError) as error:
                code, data, text = _error(FAILED, str(error) or "Out of memory.")
            except (ValueError, TypeError, OSError) as error:
                if os.environ.get("DYNBEP_DEBUG"):
                    raise
                code, data, text = _error(BAD_INPUT, str(error))
        if as_json or text:
            click.echo(dumps(data) if as_json else text)
        sys.exit(code)

    return wrapped


def _error(code: int, message: str) -> tuple[int, Any, str]:
    click.echo(f"error: {message}", err=True)
    return code, {"error": message}, ""
