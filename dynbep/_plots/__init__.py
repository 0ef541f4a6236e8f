"""Figures. Importing this registers them; Matplotlib itself is imported only to draw one."""

from . import checks, counterexample, runs, studies  # noqa: F401
