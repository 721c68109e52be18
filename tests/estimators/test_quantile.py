import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from dask_mom.estimators.quantile import Quantile
from tests.estimators.fitting import assert_no_vote, fit_cell, fit_rows

INF = np.inf


@given(
    arrays(
        float,
        st.tuples(st.integers(0, 30), st.integers(1, 4)),
        elements=st.floats(-1e6, 1e6) | st.just(np.nan),
    ),
    st.lists(st.floats(0, 1), min_size=1, max_size=3, unique=True),
)
def test_equals_numpy_on_the_values_present(rows, levels):
    fits = fit_rows(Quantile(levels), rows)
    for column, estimate, n_obs in zip(rows.T, fits.estimate, fits.n_obs, strict=True):
        present = column[~np.isnan(column)]
        assert_array_equal(n_obs, len(present))
        assert_allclose(estimate, np.quantile(present, levels) if len(present) else np.nan)


@pytest.mark.parametrize(
    ("values", "q", "expected"),
    [
        ([1, 2, INF], 0.5, 2),
        ([1, 2, INF], 0.6, INF),
        ([1, 2, INF], 1, INF),
        ([-INF, 2, 3], 0.4, -INF),
        ([INF, INF], 0.3, INF),
        ([-1e308, 1e308], 0.75, 5e307),
    ],
)
def test_extreme_values(values, q, expected):
    assert_allclose(fit_cell(Quantile(q), values).estimate, expected)


def test_between_opposite_infinities_there_is_no_vote():
    assert_no_vote(fit_cell(Quantile(0.5), [-INF, INF]), 2)


@pytest.mark.parametrize("law", [stats.norm(), stats.lognorm(1), stats.cauchy(1e9, 1e-3)])
def test_sigma_matches_the_true_density(law):
    q = np.array([0.02, 0.5, 0.9])
    fits = fit_rows(Quantile(q), law.rvs((4000, 100), random_state=0))
    truth = np.sqrt(q * (1 - q)) / law.pdf(law.ppf(q))
    assert_allclose(np.median(fits.sigma, axis=0), truth, rtol=0.15)


def test_sigma_is_unknown_at_the_edges_and_zero_for_constants():
    fits = fit_cell(Quantile([0, 0.01, 0.5, 1]), np.full(100, 7.0))
    assert_array_equal(fits.estimate, 7)
    assert_array_equal(fits.sigma, [np.nan, np.nan, 0, np.nan])


def test_only_a_list_makes_parameters():
    assert Quantile(0.5).shape.parameters is None
    assert Quantile([0.5]).shape.parameters == (0.5,)


@pytest.mark.parametrize("q", [-0.1, 50, np.nan, "0.5", None, True, [], [[0.5]], [0.5, 0.5]])
def test_bad_levels(q):
    with pytest.raises(ValueError, match="q must"):
        Quantile(q)
