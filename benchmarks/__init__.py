"""Run each of these from the top of the source folder: python -m benchmarks.NAME."""
