"""Lagged sums, solvers, ranks, error bars and state estimates, on plain NumPy arrays."""
