"""CVXPY models as bilevel problems. CVXPY is an extra, so nothing here imports it before a call."""
