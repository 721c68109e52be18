"""Memory budgets, read from Dask's configuration under ``mom``."""

import dask.config
from dask.utils import parse_bytes


def block_bytes() -> int:
    """Small chunks are batched until one task reads this much."""
    return _configured("block-size", "16 MiB")


def tile_bytes() -> int:
    """The most local estimates that one task holds."""
    return _configured("tile-size", "128 MiB")


def group_bytes() -> int:
    """The most raw rows that one task gathers for an estimator that needs them together."""
    return _configured("group-size", "512 MiB")


def _configured(name: str, default: str) -> int:
    size = parse_bytes(dask.config.get(f"mom.{name}", default))
    if size < 1:
        raise ValueError(f"The Dask setting mom.{name} must be at least one byte, got {size}.")
    return size
