"""Reading problems and arrays, and writing results. Importing this registers the writers."""

from . import archive, comparison_table  # noqa: F401
