"""The median merge."""

import math
from dataclasses import dataclass

import numpy as np

from dask_mom.arrays import Floats
from dask_mom.estimators.base import Fits
from dask_mom.merges.base import Merge, Merged, Premises
from dask_mom.merges.intervals import rank_interval
from dask_mom.merges.survey import Survey
from dask_mom.merges.votes import Votes
from dask_mom.theory.binomial import tight_median_bound
from dask_mom.theory.levels import alpha_from_s
from dask_mom.theory.univariate import median_bound


@dataclass(frozen=True)
class Median(Merge):
    """The unweighted median of the local estimates, with an interval of order statistics."""

    @np.errstate(all="ignore")
    def combine(self, votes: Votes[Fits], survey: Survey, alpha: float) -> Merged:
        census = survey.census
        # th:clt. The median of one or two values is their mean.
        inefficiency = np.where(census.n_groups > 2, math.pi / 2, 1)
        stderr = (
            survey.sigma / census.mean_root_size * np.sqrt(inefficiency / survey.unflagged.n_groups)
        )
        return Merged(census.median, *rank_interval(votes, survey, alpha), stderr)

    def bounds(
        self,
        votes: Votes[Fits],  # noqa: ARG002
        survey: Survey,  # noqa: ARG002
        premises: Premises,
    ) -> tuple[Floats, Floats]:
        groups, s, corrupted = premises
        return (
            median_bound(groups, s, corrupted),
            tight_median_bound(groups, alpha_from_s(s), corrupted),
        )
