"""The estimators as a user meets them: behind sources, groups and a merge."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dask_mom as dm
from tests.estimators.fitting import linear_data, logistic_data

REGRESSIONS = pytest.mark.parametrize(
    ("estimator", "make_data", "reference"),
    [
        (dm.LinearRegression(), linear_data, lambda y, x: sm.OLS(y, x, missing="drop").fit()),
        (
            dm.LogisticRegression(),
            logistic_data,
            lambda y, x: sm.Logit(y, x, missing="drop").fit(disp=0),
        ),
    ],
    ids=["linear", "logistic"],
)


def chunked(features, target, chunks, target_chunks=None):
    return da.from_array(features, chunks), da.from_array(target, target_chunks or chunks[0])


@REGRESSIONS
@pytest.mark.parametrize(("chunks", "target_chunks"), [((37, 1), 91), (((1, 2, 297), -1), 300)])
def test_one_group_equals_statsmodels(estimator, make_data, reference, chunks, target_chunks):
    features, target = make_data(300)
    features[5, 0] = target[200] = np.nan
    data = chunked(features, target, chunks, target_chunks)
    with pytest.warns(dm.FewGroupsWarning):
        result = dm.estimate(data, estimator=estimator, k=1)
    assert_allclose(result.estimate, reference(target, sm.add_constant(features)).params, rtol=1e-9)
    assert_array_equal(result.n_obs, 298)


@REGRESSIONS
def test_a_damaged_chunk_loses_its_vote(estimator, make_data, reference):
    features, target = make_data(3000)
    design = sm.add_constant(features)
    clean = [reference(target[rows], design[rows]).params for rows in np.split(np.arange(3000), 15)]
    target[:200] = np.inf
    with pytest.warns(dm.ConvergenceWarning, match=estimator.unfit_hint):
        result = dm.estimate(chunked(features, target, (200, -1)), estimator=estimator, k="chunks")
    assert_allclose(result.estimate, np.median(clean[1:], axis=0), rtol=1e-8)
    assert_array_equal(result.n_unfit, 1)
    assert_array_equal(result.n_groups, 14)


@pytest.mark.parametrize("merge", ["median", "geometric"])
def test_a_shifted_chunk_is_outvoted(merge):
    features, target = linear_data(6000, 2)
    target[:200] += 1e6
    data = pd.DataFrame(features, columns=["dose", "age"]), pd.Series(target)
    result = dm.estimate(data, estimator=dm.LinearRegression(), k=30, merge=merge)
    assert list(result.parameter) == ["intercept", "dose", "age"]
    assert_allclose(result.estimate, [2, 1, 2], atol=0.06)


@REGRESSIONS
def test_a_random_partition_mends_sorted_rows_whatever_the_chunks(estimator, make_data, reference):
    features, target = make_data(6000)
    order = np.argsort(target)
    features, target = features[order], target[order]
    first, second = (
        dm.estimate(chunked(features, target, chunks), estimator=estimator, k=9, partition="random")
        for chunks in [(6000, -1), (701, 1)]
    )
    expected = reference(target, sm.add_constant(features))
    assert_allclose(first.estimate, second.estimate, rtol=1e-10)
    assert np.all(abs(first.estimate - expected.params) < 3 * expected.bse)


@pytest.mark.parametrize(
    ("estimator", "reference"),
    [
        (dm.Quantile([0.25, 0.5]), lambda x: np.quantile(x, [0.25, 0.5])),
        (dm.MLE(stats.gamma, floc=0), lambda x: stats.gamma.fit(x, floc=0)),
        (dm.MLE(lambda t, x: np.log(t) - t * x, start=1), lambda x: 1 / x.mean()),
        (lambda x: {"low": x.min(), "std": x.std()}, lambda x: [x.min(), x.std()]),
    ],
)
def test_each_cell_is_the_median_of_its_groups(estimator, reference):
    values = np.random.default_rng(0).gamma(3, size=(2, 1000))
    array = xr.DataArray(values, dims=("site", "time")).chunk(site=1, time=77)
    result = dm.estimate(array, "time", estimator=estimator, k=7)
    expected = [
        np.median([reference(group) for group in np.array_split(site, 7)], axis=0)
        for site in values
    ]
    assert_allclose(result.estimate.transpose("site", ...), expected, rtol=1e-5)


def test_a_function_of_a_table_gets_its_columns_by_name():
    table = pd.DataFrame({"cost": np.arange(1.0, 71) * 3, "units": np.arange(1, 71)})
    result = dm.estimate(table, estimator=lambda rows: rows.cost.sum() / rows.units.sum(), k=7)
    assert result.estimate == 3


def test_a_function_that_needs_real_rows():
    def mode(values):
        return np.bincount(values.astype(int), minlength=1)[1:].argmax() + 1

    assert dm.estimate(np.tile([1, 4, 4], 70), estimator=mode, k=7).estimate == 4


def test_a_lazy_result_reads_nothing_to_learn_its_shape():
    unreadable = da.zeros(700, chunks=100).map_blocks(pytest.fail, meta=np.empty(0))
    result = dm.estimate(unreadable, estimator=lambda x: [x.min(), x.max()], k=7, compute=False)
    assert list(result.parameter) == [0, 1]


def test_an_error_in_a_function_is_not_passed_off_as_a_bad_chunk():
    with pytest.raises(IndexError):
        dm.estimate(np.arange(70.0), estimator=lambda x: x[100], k=7, on_error="skip")
