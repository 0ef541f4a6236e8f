"""The normal forms, and the solvers that know only those."""
