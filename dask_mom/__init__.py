"""Robust estimates of arrays too big, too heavy-tailed or too damaged for a plain mean."""
