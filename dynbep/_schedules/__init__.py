"""Formulas and their asymptotics."""
