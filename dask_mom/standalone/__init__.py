"""Medians of raw data, on the machinery of the merges."""
