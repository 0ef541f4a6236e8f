"""A trace, written out as Python over NumPy. It runs at once, where XLA would first compile it for seconds.

`translation.py` walks the trace, and `source.py` collects the lines. A common operation becomes an expression, by
`expressions.py`, and any other a call to one of the `routines.py`.
"""
