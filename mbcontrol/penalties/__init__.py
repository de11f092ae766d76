"""Pointwise convex analysis, with NumPy and SciPy only."""
