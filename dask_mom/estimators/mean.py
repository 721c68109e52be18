"""The sample mean."""

import numpy as np

from dask_mom.arrays import Floats
from dask_mom.estimators.base import Fits, Shape
from dask_mom.estimators.moments import Moments, unpack


class Mean(Moments):
    """The mean of each cell."""

    def __repr__(self) -> str:
        return "mean"

    @property
    def shape(self) -> Shape:
        return Shape(unit_power=1)

    def finish(self, summaries: Floats) -> Fits:
        n, mean, variance, kurtosis = unpack(summaries)
        # Infinities of both signs are gross damage: the group must vote, to be flagged.
        estimate = np.where(np.isnan(mean), np.inf, mean)
        estimate[n == 0] = np.nan
        with np.errstate(all="ignore"):
            sigma = np.sqrt(variance)
            # √(m₂·m₄) bounds E|X − μ|³ from above, and unlike it merges across chunks.
            return Fits(estimate, n, sigma, sigma * variance * np.sqrt(kurtosis))
