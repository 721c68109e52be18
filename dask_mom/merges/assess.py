"""From the votes of the groups to everything that a result holds."""

import numpy as np

from dask_mom.arrays import Bools
from dask_mom.estimators.base import Fits
from dask_mom.merges.base import Merge, Outcome, Settings
from dask_mom.merges.census import Census
from dask_mom.merges.guarantees import result_bounds
from dask_mom.merges.intervals import allow_for_rare_events
from dask_mom.merges.survey import take_survey
from dask_mom.merges.votes import Votes


def assess(votes: Votes[Fits], merge: Merge, settings: Settings) -> Outcome:
    """Merge local estimates whose fields are shaped (cells, coordinates, groups).

    A cell with no votes is NaN. One that has broken down keeps its estimate, but its interval is
    the whole line and it has no bound.
    """
    votes = merge.admit(votes)
    survey = take_survey(votes, settings.corrupted)
    alpha = (1 - settings.confidence) / settings.simultaneous
    merged = merge.combine(votes, survey, alpha)
    if settings.of_means:
        merged = allow_for_rare_events(survey, alpha, merged)
    bound, tight_bound = result_bounds(votes, merge, survey, settings)

    census = survey.census
    empty = census.n_groups == 0
    overrun = not merge.robust and bool(settings.corrupted)
    overflowed = ~np.isfinite(merged.estimate) | np.isinf(merged.stderr)
    breakdown = ~empty & (survey.breakdown | overflowed | overrun)
    lower = np.where(breakdown, -np.inf, np.minimum(merged.lower, merged.estimate))
    upper = np.where(breakdown, np.inf, np.maximum(merged.upper, merged.estimate))
    return Outcome(
        estimate=np.where(empty, np.nan, merged.estimate),
        lower=np.where(empty, np.nan, lower),
        upper=np.where(empty, np.nan, upper),
        stderr=np.where(empty | breakdown, np.nan, merged.stderr),
        bound=bound,
        tight_bound=tight_bound,
        bound_valid=np.isfinite(bound),
        n_obs=census.n_obs,
        n_groups=census.n_groups,
        n_flagged=survey.n_flagged,
        n_unfit=census.n_unfit,
        dispersion=survey.dispersion,
        overdispersed=survey.overdispersed,
        biased=_is_biased(census, merge, settings),
        breakdown=breakdown,
        converged=empty | breakdown | merged.converged,
    )


@np.errstate(all="ignore")
def _is_biased(census: Census, merge: Merge, settings: Settings) -> Bools:
    """Whether the groups are too small for the estimator, or tiny ones outvote the data."""
    # About the share of the groups that hold the data; 1 if all are equal.
    evenness = census.mean_root_size**2 * census.n_groups / census.n_obs
    lopsided = (evenness < 0.7) & (census.mean_inverse_root_size > 0.05) & (not merge.weighted)
    return (census.n_groups > 3) & (lopsided | (census.typical_size < settings.least_rows))
