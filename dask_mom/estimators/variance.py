"""The sample variance."""

import numpy as np

from dask_mom.arrays import Floats
from dask_mom.estimators.base import Fits, Shape
from dask_mom.estimators.moments import Moments, unpack


class Variance(Moments):
    """The unbiased variance of each cell."""

    unfit_hint = "A variance needs at least two values."

    def __repr__(self) -> str:
        return "var"

    @property
    def shape(self) -> Shape:
        return Shape(unit_power=2)

    def finish(self, summaries: Floats) -> Fits:
        n, _, variance, kurtosis = unpack(summaries)
        estimate = np.where(np.isnan(variance) & (n > 1), np.inf, variance)
        with np.errstate(all="ignore"):
            sigma = variance * np.sqrt(kurtosis - (n - 3) / (n - 1))
        return Fits(estimate, n, sigma, np.full_like(n, np.nan))
