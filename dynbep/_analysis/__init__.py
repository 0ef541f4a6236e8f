"""`solve`, the checks, `compare` and `sweep`."""
