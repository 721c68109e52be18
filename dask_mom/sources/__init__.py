"""Whatever the user passed, as a grid of chunks that a task can read."""
