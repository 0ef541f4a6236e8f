"""Readers that are installed on request."""

import importlib
from typing import Any


def extra(module: str, name: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f'reading {what} needs an extra. Install it with: pip install "dynbep[{name}]"'
        ) from None
