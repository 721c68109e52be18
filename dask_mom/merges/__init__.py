"""From local estimates to one estimate, its interval and its bound. Plain NumPy."""
