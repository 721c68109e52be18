"""Blocks: what one task reads."""

import math
from collections.abc import Sequence

import dask.array as da
import numpy as np

from dask_mom import limits
from dask_mom.arrays import Ints, Values
from dask_mom.grid import Grid
from dask_mom.sources.source import Reader, ReadPolicy, Source

_FEW_BLOCKS = 8  # so that a small store still keeps several threads busy
_SMALL_BLOCK = 2**21  # bytes; below this, a task costs more than it gains
_MOST_CHUNKS = 4096  # in one block, since each has a fixed cost however small it is


def batched(grid: Grid, itemsize: int, *, first_axes: Sequence[int] = ()) -> Grid:
    """A coarser grid whose blocks hold whole chunks, about ``limits.block_bytes()`` of them.

    Blocks grow along ``first_axes`` and then along the others, the later axis first in both.

    Examples
    --------
    >>> batched(Grid.regular((4096, 2**16), (64, 1024)), 8, first_axes=[0]).largest
    (2048, 1024)
    """
    share = math.prod(grid.shape) * itemsize // _FEW_BLOCKS
    values = min(limits.block_bytes(), max(share, _SMALL_BLOCK)) // itemsize
    edges, sides, chunks = list(grid.edges), list(grid.largest), 1
    for axis in sorted(range(len(edges)), key=lambda axis: (axis not in first_axes, -axis)):
        length = values // (math.prod(sides) // sides[axis])
        kept = _kept_edges(edges[axis], length, max(1, _MOST_CHUNKS // chunks))
        edges[axis] = edges[axis][kept]
        sides[axis] = int(np.diff(edges[axis]).max())
        chunks *= int(np.diff(kept).max())
    return Grid(tuple(edges))


def _kept_edges(edges: Ints, length: int, most: int) -> Ints:
    """Which edges to keep for runs of about ``length`` values and at most ``most`` chunks."""
    sizes = np.diff(edges)
    if (sizes[:-1] == sizes[0]).all() and sizes[-1] <= sizes[0]:
        step = len(sizes) if length >= edges[-1] else max(length // int(sizes[0]), 1)
        starts = np.arange(0, len(sizes), min(step, most))
    else:
        is_start = np.diff(edges[:-1] // max(length, 1), prepend=-1) > 0
        is_start |= sizes >= length
        is_start[::most] = True
        starts = np.flatnonzero(is_start)
    return np.append(starts, len(sizes))


def virtual_grid(shape: Sequence[int], *, whole_rows: bool = False) -> Grid:
    """Even chunks of about one block for data that has none, whatever its dtype and order."""
    room = limits.block_bytes() // 8
    sides: list[int] = []
    for size in reversed(shape):
        pieces = 1 if whole_rows and not sides else math.ceil(size / max(room, 1))
        sides.insert(0, math.ceil(size / pieces))
        room //= sides[0]
    return Grid.regular(shape, sides)


def as_dask(source: Source) -> da.Array:
    """The decoded values, read under the default policy."""
    if isinstance(source.data, da.Array):
        return source.data
    blocks = batched(source.grid, source.itemsize)
    meta = np.empty((0,) * len(source.dims), f"f{source.itemsize}")
    values: da.Array = da.from_array(
        _Indexable(source.data, blocks.shape, meta),
        blocks.sizes,
        name=False,
        meta=meta,
        fancy=False,
    )
    return values


class _Indexable:
    """A reader with as much of an array's interface as ``dask.array.from_array`` asks for."""

    def __init__(self, reader: Reader, shape: tuple[int, ...], meta: Values) -> None:
        self.reader, self.shape, self.ndim, self.dtype = reader, shape, meta.ndim, meta.dtype

    def __getitem__(self, key: tuple[slice | int, ...]) -> Values:
        # Dask folds later slicing into the read, so steps and single positions do occur.
        picks = [range(size)[part] for size, part in zip(self.shape, key, strict=True)]
        spans = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        shape = [len(pick) for pick in picks if isinstance(pick, range)]
        if not all(spans):
            return np.empty(shape, self.dtype)
        region = tuple(slice(min(span[0], span[-1]), max(span[0], span[-1]) + 1) for span in spans)
        values = self.reader.read(region, ReadPolicy()).values
        # A copy, because the reader's next read reuses its buffer.
        return values[tuple(slice(None, None, span.step) for span in spans)].copy().reshape(shape)
