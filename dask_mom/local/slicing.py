"""Cutting the chunks of a Dask array into tiles, without holding the array in memory."""

import math
import os
import tempfile
import weakref
from pathlib import Path

import dask.array as da
import dask.config
import numpy as np

from dask_mom import limits
from dask_mom.arrays import Region, Values
from dask_mom.grid import Grid
from dask_mom.local.scheduler import active_client


def slice_into(array: da.Array, blocks: Grid) -> da.Array:
    """The first tile needs a part of every chunk, so all chunks wait for the last tile.

    A cluster spills them to disk by itself. The local scheduler does not, so we do.
    """
    if array.numblocks == blocks.counts:
        return array
    if array.nbytes > limits.group_bytes() and active_client() is None:
        folder = dask.config.get("temporary-directory", None)
        array = array.map_blocks(_OnDisk, folder, meta=np.empty((0,) * array.ndim, array.dtype))
    cut: da.Array = array.rechunk(blocks.sizes, method="tasks")
    return cut


class _OnDisk:
    """A block in a temporary file, which goes when Dask drops the block."""

    def __init__(self, values: Values, folder: str | None) -> None:
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim
        self.size = math.prod(self.shape)
        handle, self.path = tempfile.mkstemp(prefix="dask-mom-", dir=folder)
        weakref.finalize(self, Path(self.path).unlink, missing_ok=True)
        with os.fdopen(handle, "wb") as file:
            values.tofile(file)

    def __getitem__(self, region: Region) -> Values:
        return np.array(np.memmap(self.path, self.dtype, "r", shape=self.shape)[region])

    def __array__(self, dtype: object = None, copy: object = None) -> Values:
        return self[()]

    def __reduce__(self) -> tuple[object, tuple[Values]]:
        return np.asarray, (self[()],)
