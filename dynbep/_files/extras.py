"""Libraries that are installed on request."""

import importlib
from types import ModuleType


class MissingExtra(ImportError, ValueError):
    """Also a ValueError, since that is what `read_problem` raises for any file that it cannot read."""


def extra(module: str, name: str, task: str) -> ModuleType:
    """The module, which the extra `name` installs and `task` needs."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name != module:  # it is installed, and broken
            raise
        raise MissingExtra(f'{task} needs an extra. Install it with: pip install "dynbep[{name}]"') from None
