"""Facts that tell one input from another in any process, for checkpoints."""

import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from dask_mom.arrays import Region, Values
from dask_mom.grid import Grid


def layout_facts(grid: Grid, decoding: object) -> dict[str, str]:
    edges = hashlib.sha256(np.concatenate(grid.edges).astype("<i8").tobytes()).hexdigest()[:16]
    return {
        "shape": str(grid.shape),
        "chunks": f"{grid.largest}, edges {edges}",
        "decoding": repr(decoding),
    }


def file_facts(path: Path) -> dict[str, str]:
    """Where a file or folder is, and a digest of names, sizes and times. No content is read."""
    total = 0
    for name, status in _files(path) if path.is_dir() else [(path.name, path.stat())]:
        line = os.fsencode(f"{name} {status.st_size} {status.st_mtime_ns}")
        # A sum does not depend on the order of the listing, so that need not be kept and sorted.
        total += int.from_bytes(hashlib.sha256(line).digest()[:16])
    return {"location": str(path.resolve()), "files": f"{total % 2**128:032x}"}


def content_facts(grid: Grid, load: Callable[[Region], Values]) -> dict[str, str]:
    """A digest of the decoded values, one chunk at a time."""
    digest = hashlib.sha256()
    for position in np.ndindex(grid.counts):
        digest.update(load(grid.region(position)).data)
    return {"values": digest.hexdigest()[:32]}


def _files(folder: Path | str, prefix: str = "") -> Iterator[tuple[str, os.stat_result]]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _files(entry.path, f"{prefix}{entry.name}/")
            elif entry.is_file() and not entry.name.startswith("."):
                yield prefix + entry.name, entry.stat()
