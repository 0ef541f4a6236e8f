"""Reading problems and arrays, and writing results. Importing this registers the writers."""

from . import archive  # noqa: F401
