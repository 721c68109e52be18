"""Run an estimator on the rows of one group, without Dask."""

import numpy as np

from dask_mom.estimators.base import Context, Fits, Mergeable, Runs
from dask_mom.estimators.registry import resolve_estimator

ARRAY = Context("array")


def pair_context(n_features):
    return Context("pair", (*(f"x{i}" for i in range(n_features)), "y"))


def fit_rows(estimator, rows, context=ARRAY):
    """Fits shaped (cells, parameters)."""
    bound = resolve_estimator(estimator).bind(context)
    rows = np.array(rows, dtype=np.float64)
    rows = rows[:, None] if rows.ndim == 1 else rows
    if not isinstance(bound, Mergeable):
        return bound.fit(rows)
    runs = Runs(np.array([0, len(rows)]), np.array([0]))
    return Fits(*(field[0] for field in bound.finish(bound.summarise(rows[None], runs, 1))))


def fit_cell(estimator, rows, context=ARRAY):
    """Fits shaped (parameters,)."""
    fits = fit_rows(estimator, rows, context)
    assert len(fits.estimate) == 1
    return Fits(*(field[0] for field in fits))


def fit_pair(estimator, features, target):
    rows = np.column_stack([features, target])
    return fit_cell(estimator, rows, pair_context(rows.shape[1] - 1))


def stderr(fits):
    return fits.sigma / np.sqrt(fits.n_obs)


def assert_no_vote(fits, n_obs):
    assert np.isnan(fits.estimate).all()
    assert np.isnan(fits.sigma).all()
    assert (fits.n_obs == n_obs).all()


def linear_data(n_rows, n_features=3, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(n_rows, n_features))
    return features, 2 + features @ np.arange(1.0, n_features + 1) + rng.normal(size=n_rows)


def logistic_data(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(n_rows, 2))
    return features, (rng.logistic(size=n_rows) < 0.5 + features @ [1, -2]).astype(float)
