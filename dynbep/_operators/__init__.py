"""Sets, functions, bifunctions and problems, and the inner solvers behind them."""
