"""The labels of the results, and the errors for bad arguments."""

import itertools
import math

import numpy as np
import pytest
import xarray as xr

from dask_mom import bounds

ROWS = {"n_obs": 10**8, "sigma": 1}
MEANS = {**ROWS, "third_moment": 2}
LOCAL = {"group_sigma": 1, "group_distance": 0.01}
TAILS = {**ROWS, "moment": 2, "delta": 0.9, "condition_constant": 0.3, "bound_constant": 3}
MODEL = {"n_obs": 10**8, "information": 1, "normality_constant": 1, "tail_constant": 1}
CONES = {"group_covariance": np.eye(2), "group_distance": 0}
WHITENED = {"n_obs": 10**22, "covariance": np.eye(2), "whitened_third_moment": 4}
CALLS = [
    (bounds.median, MEANS),
    (bounds.median, LOCAL),
    (bounds.linear_median, MEANS),
    (bounds.tight_median, MEANS),
    (bounds.median_of_means, MEANS),
    (bounds.m_estimator, MEANS),
    (bounds.u_quantile, LOCAL),
    (bounds.coordinatewise, {**MEANS, "sigma": [1, 0.5, 0.8]}),
    (bounds.coordinatewise, {**LOCAL, "group_sigma": [1, 2]}),
    (bounds.heavy_tailed, TAILS),
    (bounds.heavy_tailed, {**TAILS, "sigma": [1, 0.9]}),
    (bounds.maximum_likelihood, {**MODEL, "tail_rate": 0.5}),
    (bounds.geometric, ROWS),
    (bounds.geometric, {"group_sigma": [1, 2]}),
    (bounds.geometric_normal, CONES),
    (bounds.geometric_median_of_means, WHITENED),
]


@pytest.mark.parametrize(("function", "options"), CALLS)
def test_lists_become_dimensions(function, options):
    ks, ss = [1000, 2, 10**8], [3, 2]
    table = function(k=ks, s=ss, **options)
    assert set(table.data_vars) == {"bound", "bound_valid"}
    assert table.bound.dims[:2] == ("k", "s")
    assert table.probability.dims == ("s",)
    assert table.bound_valid.any()
    xr.testing.assert_equal(table.bound_valid, table.bound.notnull())
    for k, s in [*itertools.product(ks, ss), ([2], 3), (1000, [2])]:
        xr.testing.assert_allclose(function(k=k, s=s, **options), table.sel(k=k, s=s), atol=0)


@pytest.mark.parametrize(("function", "options"), CALLS)
def test_confidence_sets_s(function, options):
    assert function(k=1000, **options).probability.item() == pytest.approx(0.95)
    result = function(k=1000, confidence=[0.5, 0.99], **options)
    np.testing.assert_allclose(result.probability, [0.5, 0.99])
    xr.testing.assert_allclose(result, function(k=1000, s=result.s, **options))


def test_results_without_s_are_labelled_by_k():
    classical = bounds.classical(k=[4, 9], **ROWS)
    assert classical.probability.dims == ("k",)
    xr.testing.assert_equal(classical.sel(k=9), bounds.classical(k=9, **ROWS))
    stderr = bounds.standard_error(k=[4, 9], group_sigma=6, loss=lambda z: z)
    xr.testing.assert_allclose(stderr, xr.DataArray([3, 2], coords={"k": [4, 9]}))


def test_a_tiny_s_promises_nothing():
    assert bounds.median(k=100, s=0.1, **MEANS).probability.item() == 0
    assert not bounds.tight_median(k=100, s=0.1, **MEANS).bound_valid


def test_counts_may_be_written_as_floats():
    floats = bounds.median(k=1e2, **{**MEANS, "n_obs": 1e8})
    xr.testing.assert_identical(floats, bounds.median(k=100, **MEANS))


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (bounds.median, {**MEANS, "k": None}, "k must be a whole number"),
        (bounds.median, {**MEANS, "k": [4, 0]}, "k must be a whole number.*got 0"),
        (bounds.median, {**MEANS, "k": [4, True]}, "k must be a whole number.*got True"),
        (bounds.median, {**MEANS, "k": []}, "k must be a number or a flat"),
        (bounds.median, {**MEANS, "k": [[4]]}, "k must be a number or a flat"),
        (bounds.median, {**MEANS, "k": 10**9}, "k must be at most n_obs"),
        (bounds.median, {**LOCAL, "k": 10**30}, r"k must be at most 2\*\*53"),
        (bounds.median, {**MEANS, "s": 0}, "s must be a finite number above 0"),
        (bounds.median, {**MEANS, "s": 1, "confidence": 0.9}, "not both"),
        (bounds.median, {**MEANS, "confidence": 95}, "confidence must be"),
        (bounds.median, {**MEANS, "corrupted": 0.1}, "corrupted must be"),
        (bounds.median, {**MEANS, "sigma": math.nan}, "sigma must be"),
        (bounds.median, {**MEANS, "sigma": 2}, r"third_moment .* at least sigma\^3"),
        (bounds.median, ROWS, "third_moment must be"),
        (bounds.median, {}, "exactly one way"),
        (bounds.median, {**MEANS, **LOCAL}, "exactly one way"),
        (bounds.median, {"group_sigma": 1}, "group_distance must be"),
        (bounds.median, {**LOCAL, "group_distance": -0.1}, "group_distance must be"),
        (bounds.median, {**LOCAL, "group_sigma": [1, 2]}, "2 groups are listed"),
        (bounds.median, {"group_sigma": [1, 2], "group_distance": [0]}, "same length"),
        (bounds.u_quantile, {**LOCAL, "group_sigma": [1] * 100}, "all subsets are alike"),
        (bounds.m_estimator, {**MEANS, "loss": "tukey"}, "loss must be 'median'"),
        (bounds.m_estimator, {**MEANS, "loss": np.tanh, "threshold": 1}, "threshold belongs"),
        (bounds.m_estimator, {**MEANS, "threshold": 0}, "threshold must be"),
        (bounds.m_estimator, {**MEANS, "loss": np.abs}, "an odd function"),
        (bounds.m_estimator, {**MEANS, "loss": np.arcsinh}, "is bounded"),
        (bounds.m_estimator, {**MEANS, "loss": np.sin}, "never falls"),
        (bounds.m_estimator, {**MEANS, "loss": np.zeros_like}, "not all 0"),
        (bounds.standard_error, {**ROWS, "loss": np.negative}, "0 < E"),
        (bounds.standard_error, {"group_sigma": [1, 2] * 50, "loss": "huber"}, "only with loss"),
        (bounds.heavy_tailed, {**TAILS, "delta": 2}, "delta must be"),
        (bounds.maximum_likelihood, {**MODEL, "tail_rate": 1}, "tail_rate must be"),
        (bounds.geometric_normal, {**CONES, "group_covariance": np.ones((2, 2))}, "definite"),
        (bounds.geometric_normal, {**CONES, "group_covariance": [[2, 1], [0, 2]]}, "symmetric"),
        (bounds.geometric_normal, {**CONES, "group_covariance": [1, 2]}, "must be a matrix"),
        (bounds.geometric_median_of_means, {**WHITENED, "whitened_third_moment": 1}, "at least"),
    ],
)
def test_bad_arguments_are_named(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(**{"k": 100, **options})
