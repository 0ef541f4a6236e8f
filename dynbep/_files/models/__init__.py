"""MPS and LP files: `mps` and `lp` list what a file says, and `meaning` settles what tools disagree on.

They are parsed here since a solver's reader goes on past what it does not understand, and does not always say so.
"""
