"""The process around a command: the compilation cache, warnings, and errors without tracebacks."""

import os
import sys
import warnings
from typing import Any, NamedTuple

import click
import jax

from .. import __version__
from .._base.console import spell_out_streams
from .._base.outcomes import DynbepWarning, SolverError
from .._jax.entry import entry_point
from .as_json import dumps

OK = 0
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


class Reply(NamedTuple):
    """What a command's function returns: its exit code, and its result for --json and for people."""

    code: int
    data: object
    text: str


class _Command(click.Command):
    def invoke(self, context: click.Context) -> None:
        as_json = context.params.pop("as_json") or context.find_root().params["as_json"]
        with warnings.catch_warnings(action="default", category=DynbepWarning):
            warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {message}", err=True)
            try:
                reply = entry_point(super().invoke)(context)
            except KeyboardInterrupt:
                reply = _error(INTERRUPTED, "Interrupted.")
            except (SolverError, MemoryError, jax.errors.JaxRuntimeError) as error:
                reply = _error(FAILED, str(error) or "Out of memory.")
            except (ValueError, TypeError, OSError) as error:
                if os.environ.get("DYNBEP_DEBUG"):
                    raise
                reply = _error(BAD_INPUT, str(error))
        if as_json or reply.text:
            click.echo(dumps(reply.data) if as_json else reply.text)
        sys.exit(reply.code)


def _error(code: int, message: str) -> Reply:
    click.echo(f"error: {message}", err=True)
    return Reply(code, {"error": message}, "")


class _Commands(click.Group):
    command_class = _Command

    def add_command(self, command: click.Command, name: str | None = None) -> None:
        super().add_command(_json(command), name)

    def main(self, *arguments: Any, **options: Any) -> Any:
        spell_out_streams()  # before any help is printed
        return super().main(*arguments, **options)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="dynbep", message="%(prog)s %(version)s")
@_json
def main(as_json: bool) -> None:
    """Flows and schemes for bilevel equilibrium problems. Start with `dynbep demo`.

    FILE is a TOML problem file, an MPS or LP model, a Python file that defines `problem`, or a name from `dynbep list`.

    Exit codes: 0 done, 1 a run or a check failed, 2 bad input, 130 interrupted. `check` also uses 3 and 4.
    """
