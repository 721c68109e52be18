"""Memory that a thread reuses, because touching fresh pages costs more than decoding into them."""

import math
import threading
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dask_mom.sources.idle import IdleCache

_LARGEST_KEPT = 2**27
_THREADS: IdleCache[dict[str, NDArray[np.uint8]]] = IdleCache(seconds=10)


def scratch(purpose: str, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An uninitialised array, valid until this thread next asks for the same purpose."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > _LARGEST_KEPT:
        return np.empty(shape, dtype)
    buffers = _THREADS.get(threading.get_ident(), dict)
    if purpose not in buffers or buffers[purpose].size < size:
        # The margin spares a new buffer for each slightly longer compressed chunk.
        buffers[purpose] = np.empty(size + size // 8, np.uint8)
    return np.ndarray(shape, dtype, buffers[purpose].data)
