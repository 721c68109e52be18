import subprocess
import sys

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from matplotlib.figure import Figure

import dask_mom as dm

pytestmark = pytest.mark.filterwarnings("ignore::dask_mom.MomWarning")

CLEAN = np.random.default_rng(0).normal(20, size=3200)
HOURS = pd.date_range("2020", periods=len(CLEAN), freq="h")
NO_FORMULA = r"$\oops_$"


def artists(ax):
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def cube():
    values = np.random.default_rng(1).normal(280, size=(320, 4, 5))
    values[:, 0, 0] = np.nan
    values[:10, 1] = 1e308
    values[:160, 2, 2] = 0
    coords = {"lat": [30.0, 20, 10, 0], "site": [NO_FORMULA, *"bcde"]}
    return xr.DataArray(values, coords, ["time", *coords], name="sst", attrs={"units": "K"})


@pytest.mark.parametrize("wild", [1e6, 1e306, 1e308, np.inf])
def test_wild_groups_are_marked_but_do_not_set_the_scale(wild):
    values = CLEAN.copy()
    values[300:400], values[1000:1100], values[2000:2100] = wild, -wild, 20.75
    ax = dm.plot.local_estimates(dm.local_estimates(values, k=32))
    found = artists(ax)
    sound = np.delete(CLEAN.reshape(32, -1).mean(axis=1), [3, 10, 20])
    np.testing.assert_allclose(found["group"].get_ydata(), sound)
    assert found["flagged"].get_xydata().tolist() == [[2050, 20.75]]
    assert found["flagged, far above"].get_xdata().tolist() == [350]
    assert found["flagged, far below"].get_xdata().tolist() == [1050]
    assert 19 < ax.get_ylim()[0] < sound.min() < 20.75 < ax.get_ylim()[1] < 22


@pytest.mark.parametrize("plot", [dm.plot.local_estimates, dm.plot.qq])
@pytest.mark.parametrize(
    "values",
    [CLEAN * 0, CLEAN * np.inf, np.repeat([1e308, -1e308], 1600), CLEAN * 1e-200, CLEAN + 1e15],
)
def test_degenerate_data_still_draws(plot, values):
    low, high = plot(dm.local_estimates(values, k=len(values) // 100)).get_ylim()
    assert -np.inf < low < high < np.inf


def test_an_empty_cell_says_so():
    for ax in [
        dm.plot.local_estimates(dm.local_estimates(CLEAN * np.nan)),
        dm.plot.against_k(dm.estimate(CLEAN * np.nan, k=[8, 16])),
    ]:
        assert [text.get_text() for text in ax.texts] == ["no estimates"]


def test_dates_and_lost_chunks(tmp_path):
    store = tmp_path / "data.zarr"
    data = xr.Dataset({"v": ("time", CLEAN, {"units": "m"})}, {"time": HOURS})
    data.to_zarr(store, encoding={"v": {"chunks": 100}}, consolidated=False)
    (store / "v/c/7").write_bytes(b"")
    (store / "v/c/9").unlink()
    dm.local_estimates(store, on_error="skip").to_zarr(tmp_path / "local.zarr", consolidated=False)

    ax = dm.plot.local_estimates(tmp_path / "local.zarr")
    found, days = artists(ax), matplotlib.dates.date2num(HOURS)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "local estimate [m]")
    assert found["group"].get_xdata()[0] == pytest.approx(days[:100].mean(), abs=1e-6)
    for label, first in [("1 lost chunk", 700), ("1 absent chunk", 900)]:
        (box,) = found[label].get_paths()
        assert box.get_extents().intervalx == pytest.approx(days[[first, first + 99]], abs=1e-6)

    ax = dm.plot.local_estimates(dm.local_estimates(store, on_error="skip", partition="random"))
    assert ax.get_xlabel() == "random group"
    assert not artists(ax)["1 lost chunk"].get_paths()


@pytest.mark.parametrize(
    ("coordinate", "label", "first"),
    [
        (np.arange(3200) * 2.0, "t", 99),
        (np.random.default_rng(0).permutation(3200), "row", 50),
        (np.arange(3200).astype(str), "row", 50),
        (np.arange(3200).astype("m8[m]"), "t [s]", 49.5 * 60),
        (
            xr.date_range("2000", periods=3200, calendar="360_day", use_cftime=True),
            "t [year]",
            2000 + 49.5 / 360,
        ),
    ],
)
def test_the_horizontal_axis(coordinate, label, first):
    ax = dm.plot.local_estimates(dm.local_estimates(xr.DataArray(CLEAN, {"t": coordinate}), k=32))
    assert ax.get_xlabel() == label
    assert artists(ax)["group"].get_xdata()[0] == pytest.approx(first)


def test_unfit_groups_are_shown():
    values = CLEAN.copy()
    values[501:600] = np.nan
    ax = dm.plot.local_estimates(dm.local_estimates(values, estimator="var", k=32))
    assert artists(ax)["not fitted"].get_xdata().tolist() == [550]


def test_qq_is_linear_in_the_sorted_means():
    x, y = artists(dm.plot.qq(dm.local_estimates(CLEAN, k=32)))["group"].get_data()
    means = np.sort(CLEAN.reshape(32, -1).mean(axis=1))
    np.testing.assert_allclose(scipy.stats.norm.cdf(x) * 32, np.arange(32) + 0.5)
    np.testing.assert_allclose(y * np.ptp(means) / np.ptp(y), means - np.median(means), atol=1e-12)


@pytest.mark.parametrize(
    ("moments", "basis"), [({}, "estimated"), ({"sigma": 1, "third_moment": 1.6}, "theorem")]
)
def test_against_k(moments, basis):
    result = dm.estimate(CLEAN, k=[32, 4, 16], **moments)
    found, result = artists(dm.plot.against_k(result)), result.sortby("k")
    np.testing.assert_array_equal(found["estimate"].get_data(), [result.k, result.estimate])
    ends = np.array(found["95% interval"].get_segments())[..., 1].T
    np.testing.assert_array_equal(ends, [result.lower[1:], result.upper[1:]])
    assert found["unbounded interval"].get_xdata()[0] == 4
    edge = found[f"± tight_bound (95%, {basis})"].get_ydata()
    np.testing.assert_array_equal(edge, result.estimate - result.tight_bound)


def test_against_k_of_u_quantiles():
    result = dm.u_quantile(CLEAN[:500], k=[10, 20])
    shown = artists(dm.plot.against_k(result))["estimate"].get_ydata()
    np.testing.assert_array_equal(shown, result.estimate)


def test_durations():
    waits = (CLEAN * 60_000).astype("m8[ms]")
    for ax, label in [
        (dm.plot.against_k(dm.estimate(waits, k=[3, 16])), "estimate"),
        (dm.plot.local_estimates(dm.local_estimates(waits)), "group"),
    ]:
        assert ax.get_ylabel().endswith("[min]")
        assert artists(ax)[label].get_ydata() == pytest.approx(20, abs=0.5)


@pytest.mark.parametrize("compute", [True, False])
def test_maps(compute):
    result = dm.estimate(cube(), "time", k=32, compute=compute)
    axes = dm.plot.maps(result)
    result = result.compute()
    sound = result.where(~result.breakdown)
    wanted = [sound.estimate, (sound.upper - sound.lower) / 2, result.n_flagged.where(result.n_obs)]
    for ax, values in zip(axes, wanted, strict=True):
        np.testing.assert_allclose(ax.collections[0].get_array().filled(np.nan), values)
    assert np.argwhere(~axes[1].collections[1].get_array().mask).tolist() == [[2, 2]]
    assert axes[0].collections[0].colorbar.ax.get_xlabel() == "estimate [K]"
    assert axes[0].get_ylim() == (-5, 35)


def test_given_axes_are_used_and_the_users_text_is_no_formula():
    data = xr.DataArray(CLEAN, {NO_FORMULA: HOURS}, name=NO_FORMULA, attrs={"units": NO_FORMULA})
    local = dm.local_estimates(data)
    figure = Figure()
    axes = figure.subplots(2, 3)
    assert dm.plot.local_estimates(local, ax=axes[0, 0]) is axes[0, 0]
    assert dm.plot.qq(local, ax=axes[0, 1]) is axes[0, 1]
    assert dm.plot.against_k(dm.estimate(data, k=[8, 16]), ax=axes[0, 2]) is axes[0, 2]
    named = cube().rename(NO_FORMULA).assign_attrs(units=NO_FORMULA)
    assert list(dm.plot.maps(dm.estimate(named, "time"), ax=axes[1])) == list(axes[1])
    figure.draw_without_rendering()
    assert axes[0, 0].get_title() == f"Mean of {NO_FORMULA}"
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("plot", "make", "name"),
    [
        (dm.plot.against_k, lambda x: dm.estimate(x, "time", k=[8, 16], s=[1, 2]), "result"),
        (dm.plot.maps, lambda x: dm.estimate(x, "time", k=[8, 16], s=[1, 2]), "result"),
        (
            dm.plot.maps,
            lambda x: dm.estimate(x, "time", estimator=dm.Quantile([0.1, 0.9])),
            "result",
        ),
        (dm.plot.local_estimates, lambda x: dm.local_estimates(x, "time", k=[8, 16]), "local"),
        (dm.plot.qq, lambda x: dm.local_estimates(xr.Dataset({"a": x, "b": x}), "time"), "local"),
    ],
)
def test_the_selection_that_an_error_suggests_works(plot, make, name):
    selected = make(cube().fillna(280).rename(lat="k"))
    suggestions = []
    while len(suggestions) < 3:
        try:
            plot(selected)
            break
        except ValueError as error:
            suggestions.append(str(error).partition("as in ")[2].removesuffix("."))
            selected = eval(suggestions[-1], {name: selected})
    assert 1 <= len(suggestions) <= 2


def test_refusals():
    result = dm.estimate(cube(), "time")
    with pytest.raises(ValueError, match="single k"):
        dm.plot.against_k(result)
    with pytest.raises(ValueError, match="two kept dimensions"):
        dm.plot.maps(result.isel(lat=0))
    with pytest.raises(ValueError, match="three axes"):
        dm.plot.maps(result, ax=Figure().subplots())
    with pytest.raises(TypeError, match=r"dask_mom\.local_estimates returns"):
        dm.plot.qq(result)
    with pytest.raises(ValueError, match="no estimates"):
        dm.plot.qq(dm.local_estimates(CLEAN * np.nan))
    huge = result.isel(lat=0, site=0, drop=True).chunk().expand_dims(y=2049, x=2048)
    with pytest.raises(ValueError, match="at most 4,194,304 cells"):
        dm.plot.maps(huge)


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    local = dm.local_estimates(xr.DataArray(CLEAN, {"time": HOURS}))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(ImportError, match="'plot' extra"):
            dm.plot.local_estimates(local)


def test_matplotlib_is_imported_only_on_use():
    code = "import sys, dask_mom as dm; dm.plot.qq; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
