"""The bounds of a result: which moments they rest on, and where they hold."""

import numpy as np

from dask_mom.arrays import Floats
from dask_mom.estimators.base import Fits
from dask_mom.merges.base import Merge, Premises, Settings
from dask_mom.merges.census import Census
from dask_mom.merges.survey import Survey
from dask_mom.merges.votes import Votes
from dask_mom.theory.normality import GroupSummary, berry_esseen


@np.errstate(all="ignore")
def result_bounds(
    votes: Votes[Fits], merge: Merge, survey: Survey, settings: Settings
) -> tuple[Floats, Floats]:
    """The paper's bound and the tight one, shaped (cells, coordinates, s).

    Each fails with chance at most 4e^(−2s), so m coordinates hold together but for 4m·e^(−2s).
    """
    shape = (*survey.n_flagged.shape, len(settings.s))
    if not settings.of_means:
        return np.full(shape, np.nan), np.full(shape, np.nan)
    groups = _summarise(survey.census, *_moments(survey, settings))
    premises = Premises(groups, np.array(settings.s), survey.corrupted[..., None])
    bound, tight_bound = merge.bounds(votes, survey, premises)
    holds = np.broadcast_to(~survey.breakdown[..., None], shape)
    return np.where(holds, bound, np.nan), np.where(holds, tight_bound, np.nan)


def _moments(survey: Survey, settings: Settings) -> tuple[Floats, Floats]:
    """The moments of one row: as given, or else estimated, and then NaN if not to be trusted."""
    if settings.sigma is not None and settings.third_moment is not None:
        return settings.sigma, settings.third_moment
    census = survey.census
    # Where most groups are constant, the median sigma says nothing of the rows that are not.
    trusted = ~survey.overdispersed & (census.sigma > census.rounding)
    sigma = np.where(trusted, census.sigma if settings.sigma is None else settings.sigma, np.nan)
    third_moment = census.third_moment if settings.third_moment is None else settings.third_moment
    return sigma, np.maximum(third_moment, sigma**3)  # E|X − μ|³ is never below σ³


def _summarise(census: Census, sigma: Floats, third_moment: Floats) -> GroupSummary:
    one_row = berry_esseen(1, sigma, third_moment)
    fields = (
        census.n_groups,
        sigma / census.mean_root_size,
        sigma / np.sqrt(census.max_size),
        sigma / np.sqrt(census.min_size),
        one_row * census.mean_inverse_root_size,
        one_row / np.sqrt(census.min_size),
    )
    return GroupSummary(*(field[..., None] for field in fields))
