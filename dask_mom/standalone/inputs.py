"""Getting at the values of a source."""

import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import dask.array as da
import dask.config
import numpy as np
from dask.utils import format_bytes

from dask_mom.arrays import Floats
from dask_mom.limits import tile_bytes
from dask_mom.sources.source import ReadPolicy, Source


def fits_one_task(source: Source) -> bool:
    return 8 * math.prod(source.grid.shape) <= tile_bytes()


def load(source: Source) -> Floats:
    """A copy of all values of a source that fits one task. Only a Dask array runs a graph."""
    if isinstance(source.data, da.Array):
        return np.array(source.data.compute(), np.float64)
    region = tuple(slice(0, size) for size in source.grid.shape)
    return np.array(source.data.read(region, ReadPolicy()).values, np.float64)


@contextmanager
def scratch_folder(needed_bytes: int) -> Iterator[Path]:
    """A temporary folder with room for so many bytes."""
    parent = dask.config.get("temporary-directory", None)
    with TemporaryDirectory(prefix="dask-mom-", dir=parent) as name:
        folder, free = Path(name), shutil.disk_usage(name).free
        if needed_bytes > free:
            raise OSError(
                f"This needs {format_bytes(needed_bytes)} of temporary files, but {folder.parent} "
                f"has {format_bytes(free)} free. Set Dask's temporary-directory to a larger disk."
            )
        yield folder
