"""The process around a command: the compilation cache, warnings, and errors without tracebacks."""

import functools
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax

from .._outcomes import DynbepWarning, SolverError
from .as_json import dumps

OK, FAILED, BAD_INPUT, INCONCLUSIVE, WITHOUT_CONDITION, INTERRUPTED = 0, 1, 2, 3, 4, 130


def _enable_cache() -> None:
    """Keep compiled code on disk. An empty DYNBEP_CACHE turns that off."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dynbep"
    folder = os.environ.get("DYNBEP_CACHE", jax.config.jax_compilation_cache_dir or str(default))  # type: ignore[attr-defined]
    if not folder:
        return
    try:
        Path(folder).mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return  # a read-only home costs time and nothing else
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def command(function: Callable[..., tuple[int, Any, str]]) -> Callable[..., None]:
    """Run a function that returns its exit code, its result as data, and its result as text."""

    @click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
    @functools.wraps(function)
    def wrapped(as_json: bool, **arguments: Any) -> None:
        _enable_cache()
        as_json = as_json or bool(click.get_current_context().find_root().params.get("as_json"))
        with warnings.catch_warnings():
            warnings.simplefilter("default", DynbepWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {message}", err=True)
            try:
                code, data, text = function(**arguments)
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
