"""The routes' own estimates of their error. "converged" needs one below `tol`, and a certificate besides."""
