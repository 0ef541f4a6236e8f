"""The proved bound on the error along a run."""
