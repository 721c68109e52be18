"""The mean of the groups that are not flagged."""

from dataclasses import dataclass

import numpy as np

from dask_mom.estimators.base import Fits
from dask_mom.merges.base import Merge, Merged
from dask_mom.merges.intervals import allow_for_unflagged, t_margin
from dask_mom.merges.survey import Survey
from dask_mom.merges.votes import Votes


@dataclass(frozen=True)
class Reweighted(Merge):
    """The size-weighted mean of the unflagged groups, with a t interval.

    It has no finite-sample bound, and a shift too small to be flagged passes unseen.
    """

    @np.errstate(all="ignore")
    def combine(self, votes: Votes[Fits], survey: Survey, alpha: float) -> Merged:
        pool = survey.unflagged
        estimate = np.where(np.isfinite(survey.census.median), pool.mean, survey.census.median)
        stderr = survey.sigma / np.sqrt(pool.n_obs)
        margin = t_margin(stderr, pool.n_groups, alpha)
        merged = Merged(estimate, estimate - margin, estimate + margin, stderr)
        return allow_for_unflagged(votes, survey, alpha, merged)
