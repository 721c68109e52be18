"""The formulas of the bounds. Plain NumPy and SciPy."""
