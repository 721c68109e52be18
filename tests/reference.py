"""Plain NumPy versions of what the package computes, and shared strategies."""

import warnings

import numpy as np
import pytest
from hypothesis import strategies as st

# For tests of values on data too small or too orderly for an interval.
ignore_notices = pytest.mark.filterwarnings("ignore::dask_mom.MomWarning")


def as_rows(values, axes):
    """(rows, *cells), with the reduced axes flattened in C order."""
    moved = np.moveaxis(np.asarray(values, dtype=float), axes, range(len(axes)))
    return moved.reshape(-1, *moved.shape[len(axes) :])


def by_group(values, k, axes=(0,), function=np.nanmean):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.array([function(g, axis=0) for g in np.array_split(as_rows(values, axes), k)])


def median_of_means(values, k, axes=(0,)):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanmedian(by_group(values, k, axes), axis=0)


@st.composite
def chunkings(draw, shape):
    """Uneven Dask chunks."""
    cuts = [draw(st.sets(st.integers(1, size), max_size=3)) for size in shape]
    return tuple(
        tuple(np.diff(sorted({0, size, *cut})).tolist())
        for size, cut in zip(shape, cuts, strict=True)
    )


@st.composite
def problems(draw):
    """Values with some NaN, the axes to reduce, and a k."""
    shape = tuple(draw(st.lists(st.integers(1, 9), min_size=1, max_size=4)))
    axes = tuple(sorted(draw(st.sets(st.integers(0, len(shape) - 1), min_size=1))))
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    values = random.standard_t(3, shape)
    values[random.random(shape) < draw(st.sampled_from([0, 0.3]))] = np.nan
    return values, axes, draw(st.integers(1, min(len(as_rows(values, axes)), 12)))
