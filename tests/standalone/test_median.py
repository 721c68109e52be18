import tracemalloc
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from dask_mom.errors import ChunkWarning
from dask_mom.standalone.median import median
from tests.standalone.routes import cluster_in_this_process, small_tasks


def reference(values, axis=None):
    with warnings.catch_warnings(action="ignore"):
        return np.nanmedian(values.astype(float), axis=axis)


@given(st.data())
def test_equals_numpy_for_any_axes_chunks_and_budget(data):
    elements = st.integers(-3, 3) | st.floats(-1e3, 1e3) | st.sampled_from([np.nan, np.inf])
    values = data.draw(arrays(float, array_shapes(max_dims=3, max_side=5), elements=elements))
    axes = tuple(data.draw(st.sets(st.integers(0, values.ndim - 1), min_size=1)))
    chunks = tuple(data.draw(st.integers((size + 1) // 2, size)) for size in values.shape)
    with small_tasks(data.draw(st.sampled_from([8, 200, 2**20]))):
        found = median(da.from_array(values, chunks), axes)
    np.testing.assert_allclose(found, reference(values, axes), rtol=1e-15, atol=1e-320)


@pytest.mark.parametrize(
    ("chunks", "dim"),
    [((7, 2, 3), 0), ((9, 5, 5), 0), ((3, 12, 11), 0), ((9, 12, 11), (0, 2)), ((9, 12, 5), None)],
    ids=["tiles", "counts", "files", "two-axes", "all"],
)
def test_each_large_route(chunks, dim, tmp_path):
    values = np.random.default_rng(0).normal(size=(30, 12, 20)).astype("f4")
    values[values > 2] = values[:, 0, 0] = np.nan
    with small_tasks(4000), dask.config.set(temporary_directory=tmp_path):
        np.testing.assert_array_equal(
            median(da.from_array(values, chunks), dim), reference(values, dim)
        )
    assert not list(tmp_path.iterdir())


def test_a_cluster_needs_no_local_files(tmp_path):
    values = np.random.default_rng(0).normal(size=(12, 10, 10))
    settings = {"mom.tile-size": 4000, "temporary-directory": str(tmp_path / "absent")}
    with cluster_in_this_process(), dask.config.set(settings):
        found = median(da.from_array(values, (3, 10, 10)), 0)
    np.testing.assert_array_equal(found, np.median(values, 0))


@pytest.mark.parametrize("dim", [None, 0])
def test_memory_stays_far_below_the_data(dim):
    x = da.random.default_rng(0).random((64, 2**16), chunks=(1, -1))
    with small_tasks(2**20):
        tracemalloc.start()
        found = median(x[:, :50_000], dim)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert float(found.mean()) == pytest.approx(0.5, abs=0.01)
    assert peak < x.nbytes / 3


def test_keeps_labels():
    array = xr.DataArray(
        np.arange(12.0).reshape(4, 3) ** 2,
        {"time": range(4), "place": list("abc"), "day": ("time", range(4)), "height": 2},
        ("time", "place"),
        "rain",
        {"units": "mm"},
    )
    xr.testing.assert_identical(
        median(array.chunk(time=1), "time"), array.median("time", keep_attrs=True)
    )


def test_reads_a_store_with_nodata(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=np.array([9, 0, 1, 0, 4, 2], "u2"), chunks=(2,))
    with small_tasks(8):
        assert float(median(tmp_path / "a.zarr", nodata=0)) == 3


def test_extreme_values():
    assert float(median([1.7e308, 1.7e308, 1.6e308, 1.5e308])) == pytest.approx(1.65e308)
    assert float(median([-np.inf, -np.inf, 3])) == -np.inf
    assert float(median(np.array([2**62 + 1] * 3))) == float(2**62 + 1)


def test_timedeltas_keep_their_fractions():
    found = median(np.array([[1, "NaT"], [2, "NaT"], ["NaT", "NaT"]], "m8[s]"), 0)
    np.testing.assert_array_equal(found, np.array([1500, "NaT"], "m8[ms]"))


@pytest.mark.parametrize("budget", [8, 2**20])
def test_an_absent_chunk_warns_once_until_it_is_settled(tmp_path, budget):
    zarr.create_array(tmp_path, data=np.array([0, 0, 0, 0, 1, 2, 3.0]), chunks=(2,))
    with small_tasks(budget):
        with pytest.warns(ChunkWarning, match='c/[01].*absent="skip"') as caught:
            assert median(tmp_path) == 0
        assert len(caught) == 1
        assert (median(tmp_path, absent="fill"), median(tmp_path, absent="skip")) == (0, 2)


def test_images_in_a_store_are_tiled(tmp_path):
    images = np.random.default_rng(0).normal(size=(9, 30, 20))
    zarr.create_array(tmp_path, data=images, chunks=(1, 30, 20))
    with small_tasks(4000):
        np.testing.assert_array_equal(median(tmp_path, 0), np.median(images, 0))
