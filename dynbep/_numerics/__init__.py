"""Arrays, matrices, factorisations and users' callables."""
