"""Figures. Importing this registers them; Matplotlib itself is imported only to draw one."""

from . import checks, runs, studies  # noqa: F401
