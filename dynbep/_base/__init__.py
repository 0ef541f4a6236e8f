"""Argument checks, outcomes, tables and the clock."""
