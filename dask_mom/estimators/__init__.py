"""What is computed from the rows of one group. Plain NumPy, SciPy and Numba."""
