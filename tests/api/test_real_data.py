import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.signal import lfilter

import dask_mom as dm
from tests import reference
from tests.real_data import AIR_TEMPERATURE, flights


@pytest.fixture(scope="module", params=[2, 3])
def delays(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("flights") / "delays.zarr"
    values = flights()["dep_delay"].to_numpy()
    zarr.create_array(path, data=values, chunks=(25_000,), zarr_format=request.param)
    return path


def test_flight_delays_in_stored_order_warn(delays):
    with pytest.warns(
        dm.DispersionWarning, match='order.*correlated.*partition="random"'
    ) as caught:
        result = dm.median_of_means(delays, k=32)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.estimate == pytest.approx(11.411938, abs=1e-6)
    assert result.estimate == pytest.approx(reference.median_of_means(flights()["dep_delay"], 32))
    assert result.n_obs == 336_776 - 8_255
    assert 13 < result.dispersion < 19
    assert not result.bound_valid
    assert np.isnan(result.bound)
    assert np.isnan(result.tight_bound)


@pytest.mark.parametrize(("k", "seed"), [("auto", 0), (32, 0), (32, 1), (580, 2)])
def test_a_random_partition_finds_the_overall_mean(delays, k, seed):
    result = dm.median_of_means(delays, k=k, partition="random", seed=seed)
    assert abs(result.estimate - 12.639) < 0.2
    assert result.lower < flights()["dep_delay"].mean() < result.upper


@pytest.fixture(scope="module")
def air(tmp_path_factory):
    path = tmp_path_factory.mktemp("air") / "air.zarr"
    with xr.open_dataset(AIR_TEMPERATURE, decode_timedelta=False) as dataset:
        dataset.drop_encoding().chunk(time=25, latitude=20).to_zarr(path)
        return path, dataset["air_temperature"].load()


def test_a_climate_cube_gives_a_map_and_one_warning(air):
    path, cube = air
    with pytest.warns(dm.DispersionWarning, match="cells") as caught:
        result = dm.median_of_means(path, "time", k=12)
    assert len(caught) == 1
    assert result.estimate.dims == ("latitude", "longitude")
    np.testing.assert_allclose(result.estimate, reference.median_of_means(cube, 12), rtol=1e-12)
    for name in ("latitude", "longitude", "height"):
        xr.testing.assert_identical(result[name].variable, cube[name].variable)
    assert {result[name].attrs["units"] for name in ("estimate", "lower", "stderr", "bound")} == {
        "K"
    }
    assert "forecast_period" not in result.coords


def test_autocorrelation_warns():
    series = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=100_000))
    with pytest.warns(dm.DispersionWarning):
        result = dm.median_of_means(series)
    assert result.dispersion == pytest.approx(np.sqrt(1.9 / 0.1), rel=0.35)
    assert result.lower < 0 < result.upper
