"""The exact median of an array of any size."""

import math
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import compute
from dask.delayed import Delayed, delayed

from dask_mom.arrays import Floats, Values
from dask_mom.grid import Grid, region_shape
from dask_mom.groups.layout import Dims, Layout, resolve_axes
from dask_mom.limits import tile_bytes
from dask_mom.local.scheduler import active_client
from dask_mom.merges.votes import Gathered
from dask_mom.results.spread import Spread
from dask_mom.sources.blocks import as_dask
from dask_mom.sources.opening import open_source
from dask_mom.standalone.inputs import fits_one_task, load, scratch_folder
from dask_mom.standalone.labels import labelled

# Counting needs a histogram for each cell, so it pays only while a chunk has few of them.
_MOST_COUNTED_CELLS = 64


def median(
    x: Any, dim: Dims = None, *, variable: Hashable | None = None, nodata: object = None
) -> xr.DataArray:
    """The exact median, also of an array larger than memory.

    Where the rows of a cell fit one task, they are brought together and sorted. Otherwise counts,
    summed up a tree, narrow a bracket around the median in a few passes.

    Parameters
    ----------
    x
        A NumPy or Dask array, a DataArray or a Zarr store. NaN is missing. Integers count as the
        same values in float64, which rounds them beyond 2**53.
    dim
        The name or number of the dimension to reduce, or several. None reduces all.
    variable
        Which array of a store or Dataset.
    nodata
        A value to treat as missing.

    Returns
    -------
    xarray.DataArray
        In float64, or timedeltas, with the labels of ``x``. A cell with no values is NaN.

    Examples
    --------
    >>> import dask.array as da
    >>> float(median(da.arange(1000, chunks=100)))
    499.5
    """
    source = open_source(x, variable=variable, nodata=nodata)
    layout = Layout(len(source.dims), resolve_axes(source.dims, dim))
    order, kept = layout.kept + layout.reduced, len(layout.kept)
    if fits_one_task(source):
        values = _in_memory(kept, load(source).transpose(order))
    else:
        values = _out_of_core(kept, as_dask(source).transpose(order))
    return labelled(source, values, layout.of_cells(source.dims))


# From here on, the first `kept` axes hold the cells and the others the rows. A column is all the
# chunks that share their cells.


def _out_of_core(kept: int, array: da.Array) -> Floats:
    cells = Grid.from_sizes(array.chunks[:kept])
    width = math.prod(cells.largest)
    fitting = tile_bytes() // (8 * math.prod(array.shape[kept:]))  # cells in one task
    if width <= fitting:
        return _by_tiles(kept, array, array.chunks[:kept])
    countable = width <= _MOST_COUNTED_CELLS or not fitting
    if not countable and active_client() is not None:  # workers spill to their own disks
        return _by_tiles(kept, array, ("auto",) * kept)
    medians, blocks = np.empty(cells.shape), array.to_delayed()
    for position in np.ndindex(cells.counts):
        column, region = list(blocks[(*position, ...)].flat), cells.region(position)
        if countable:
            medians[region] = Spread(column).median(partial(_table, kept))
            continue
        shape = region_shape(region)
        with scratch_folder(math.prod(shape + array.shape[kept:]) * array.itemsize) as folder:
            flat = _through_files(column, kept, math.prod(shape), fitting, folder)
        medians[region] = flat.reshape(shape)
    return medians


def _table(kept: int, block: Values) -> Floats:
    return np.asarray(block, np.float64, order="C").reshape(*block.shape[:kept], -1)


def _in_memory(kept: int, block: Values) -> Floats:
    return Gathered(block).median(partial(_table, kept))


def _by_tiles(kept: int, array: da.Array, cell_chunks: tuple[Any, ...]) -> Floats:
    rows = range(kept, array.ndim)
    limit = tile_bytes() * array.itemsize // 8
    tiles = array.rechunk((*cell_chunks, *(-1 for _ in rows)), block_size_limit=limit)
    medians = tiles.map_blocks(
        partial(_in_memory, kept), drop_axis=list(rows), meta=np.empty((0,) * kept)
    )
    return np.asarray(medians.compute())


def _through_files(
    column: list[Delayed], kept: int, cells: int, fitting: int, folder: Path
) -> Floats:
    """Rechunk by way of the disk: Dask's local schedulers would hold the whole column in memory."""
    paths = [folder / f"{number}.npy" for number in range(len(column))]
    compute(*(delayed(_save)(kept, *pair) for pair in zip(column, paths, strict=True)))
    of_tile = delayed(partial(_median_of_files, paths))
    tiles = [of_tile(first, first + fitting) for first in range(0, cells, fitting)]
    return np.concatenate(compute(*tiles))


def _save(kept: int, block: Values, path: Path) -> None:
    np.save(path, np.ascontiguousarray(block).reshape(math.prod(block.shape[:kept]), -1))


def _median_of_files(paths: list[Path], first: int, stop: int) -> Floats:
    # Copies, so that only one file is open at a time.
    pieces = (np.array(np.load(path, mmap_mode="r")[first:stop]) for path in paths)
    return _in_memory(1, np.concatenate(list(pieces), axis=1))
