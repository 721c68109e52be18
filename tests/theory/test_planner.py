import bisect

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dask_mom import bounds


@given(
    n_obs=st.integers(1, 6000),
    third_moment=st.floats(1, 3),
    confidence=st.floats(0.3, 0.999),
    corrupted=st.integers(0, 60),
    tight=st.booleans(),
)
def test_the_plan_equals_brute_force(n_obs, tight, **options):
    function = bounds.tight_median if tight else bounds.median
    every = function(k=np.arange(1, n_obs + 1), n_obs=n_obs, sigma=1, **options)
    if every.bound_valid.any():
        plan = bounds.best_k(n_obs=n_obs, sigma=1, tight=tight, **options)
        xr.testing.assert_allclose(plan, every.isel(k=every.bound.argmin("k")), rtol=1e-12)
    else:
        with pytest.raises(ValueError, match="No k gives a valid bound"):
            bounds.best_k(n_obs=n_obs, sigma=1, tight=tight, **options)


@pytest.mark.parametrize(
    ("tight", "function"), [(False, bounds.median), (True, bounds.tight_median)]
)
@pytest.mark.parametrize("corrupted", [0, 1000, 10**9])
def test_no_k_near_or_far_beats_the_plan_for_ten_trillion_rows(tight, function, corrupted):
    options = {"n_obs": 10**13, "sigma": 2, "third_moment": 50, "corrupted": corrupted}
    plan = bounds.best_k(tight=tight, **options)
    near = np.arange(max(plan.k.item() - 500, 1), plan.k.item() + 500)
    others = function(k=np.union1d(near, np.geomspace(1, 1e13, 500).round()), **options)
    assert plan.bound.item() == others.bound.min().item()


def test_the_plan_finds_a_lone_valid_k():
    def valid(n_obs):
        result = bounds.median(k=np.arange(1, n_obs + 1), n_obs=n_obs, **options)
        return result.k[result.bound_valid].values.tolist()

    options = {"sigma": 1, "third_moment": 2, "corrupted": 3}
    fewest = bisect.bisect(range(5000), False, lo=1, key=lambda n_obs: bool(valid(n_obs)))
    assert valid(fewest) == [bounds.best_k(n_obs=fewest, **options).k.item()]
    with pytest.raises(ValueError, match=f"n_obs={fewest - 1}.*tight=True"):
        bounds.best_k(n_obs=fewest - 1, **options)
