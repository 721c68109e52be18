"""The two kinds of interval: from order statistics, and from Student's t."""

from functools import partial

import numpy as np
from scipy import special

from dask_mom.arrays import Floats
from dask_mom.estimators.base import Fits
from dask_mom.merges.base import Merged
from dask_mom.merges.census import estimates
from dask_mom.merges.flags import Ruler
from dask_mom.merges.survey import Survey
from dask_mom.merges.votes import Votes
from dask_mom.theory.binomial import interval_rank
from dask_mom.theory.elementwise import once_per_distinct


def rank_interval(votes: Votes[Fits], survey: Survey, alpha: float) -> tuple[Floats, Floats]:
    """The l-th smallest and l-th largest estimate, with l from the binomial tail."""
    rank = interval_rank(survey.census.n_groups, alpha, survey.corrupted)
    ends = votes.select(estimates, lambda counts: np.stack([rank - 1, counts - rank], axis=-1))
    lower, upper = ends[..., 0], ends[..., 1]
    if survey.trusts_flags and survey.n_flagged.any():
        # An end may land on a flagged group. The range of the others covers at least as often.
        negated_least, greatest = votes.reduce(partial(_unflagged_range, survey.ruler), np.maximum)
        lower, upper = np.maximum(lower, -negated_least), np.minimum(upper, greatest)
    return np.where(rank > 0, lower, -np.inf), np.where(rank > 0, upper, np.inf)


@np.errstate(all="ignore")
def t_margin(stderr: Floats, n_groups: Floats, alpha: float) -> Floats:
    """Half the width of a t interval; infinite with fewer than two groups."""
    quantile = -once_per_distinct(special.stdtrit, n_groups - 1, alpha / 2)
    return np.where(n_groups > 1, quantile * stderr, np.inf)


def allow_for_unflagged(votes: Votes[Fits], survey: Survey, alpha: float, merged: Merged) -> Merged:
    """Where more groups are declared corrupted than are flagged, take in the rank interval.

    A t interval knows only of the flagged groups; the rank interval holds wherever the others lie.
    """
    hidden = survey.corrupted > survey.n_flagged
    if not hidden.any():
        return merged
    lower, upper = rank_interval(votes, survey, alpha)
    return merged._replace(
        lower=np.where(hidden, np.minimum(merged.lower, lower), merged.lower),
        upper=np.where(hidden, np.maximum(merged.upper, upper), merged.upper),
    )


def _unflagged_range(ruler: Ruler, fits: Fits) -> Floats:
    values = np.stack([-fits.estimate, fits.estimate])
    return np.asarray(np.max(values, axis=-1, where=ruler.unflagged(fits), initial=-np.inf))
