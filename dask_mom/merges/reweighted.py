"""The mean of the groups that are not flagged."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dask_mom.estimators.base import Fits
from dask_mom.merges.base import Merge, Merged
from dask_mom.merges.intervals import allow_for_unflagged, unflagged_mean
from dask_mom.merges.survey import Survey
from dask_mom.merges.votes import Votes


@dataclass(frozen=True)
class Reweighted(Merge):
    """The size-weighted mean of the unflagged groups, with a t interval.

    It has no finite-sample bound, and a shift too small to be flagged passes unseen.
    """

    weighted: ClassVar[bool] = True

    def combine(self, votes: Votes[Fits], survey: Survey, alpha: float) -> Merged:
        merged = allow_for_unflagged(votes, survey, alpha, unflagged_mean(survey, alpha))
        median = survey.census.median
        return merged._replace(estimate=np.where(np.isfinite(median), merged.estimate, median))
