"""What every merge knows of its groups before it starts."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dask_mom.arrays import Bools, Floats, Ints
from dask_mom.estimators.base import Fits
from dask_mom.merges.breakdown import camp_size, is_split
from dask_mom.merges.census import Census, take_census
from dask_mom.merges.dispersion import judge_dispersion, within_sums
from dask_mom.merges.flags import Ruler, make_ruler
from dask_mom.merges.pooling import Pool, as_unit, pool_sums
from dask_mom.merges.votes import Votes


class Survey(NamedTuple):
    """The arrays are shaped (cells, coordinates)."""

    census: Census
    ruler: Ruler
    unflagged: Pool
    n_flagged: Ints
    corrupted: Ints  # how many arbitrary groups to allow for
    trusts_flags: bool  # the corrupted groups are taken to be the flagged ones
    dispersion: Floats
    overdispersed: Bools
    breakdown: Bools

    @property
    @np.errstate(all="ignore")
    def sigma(self) -> Floats:
        """The standard deviation of one row: from between the groups, if there are two."""
        return np.where(self.unflagged.n_groups > 1, self.unflagged.sigma, self.census.sigma)


def take_survey(votes: Votes[Fits], corrupted: int | None) -> Survey:
    census = take_census(votes)
    ruler = make_ruler(votes, census)
    unit = as_unit(ruler.scale[..., 0])
    sums = votes.reduce(partial(_unflagged_sums, ruler, unit))
    unflagged = Pool.from_sums(sums[:-2], census.centre, unit)
    n_flagged = census.n_groups - unflagged.n_groups.astype(np.int64)
    dispersion, overdispersed = judge_dispersion(sums[-2:], unit, unflagged, ruler, census)
    return Survey(
        census=census,
        ruler=ruler,
        unflagged=unflagged,
        n_flagged=n_flagged,
        corrupted=n_flagged if corrupted is None else np.full_like(n_flagged, corrupted),
        trusts_flags=corrupted is None,
        dispersion=dispersion,
        overdispersed=overdispersed,
        breakdown=_has_broken_down(census, ruler, n_flagged, corrupted or 0),
    )


def _unflagged_sums(ruler: Ruler, unit: Floats, fits: Fits) -> Floats:
    kept = ruler.unflagged(fits)
    return np.concatenate(
        [pool_sums(fits, kept, ruler.centre[..., 0], unit), within_sums(fits, kept, ruler, unit)]
    )


def _has_broken_down(census: Census, ruler: Ruler, n_flagged: Ints, declared: int) -> Bools:
    rivals = camp_size(census.n_groups)
    divided = is_split(census.camps, census.n_groups, ruler.within[..., 0], census.rounding)
    divided |= n_flagged >= np.maximum(rivals, 4)  # heavy tails alone can flag three of seven
    # A user who declares that many bad groups has said that the majority is the clean one.
    divided &= declared < np.maximum(rivals, n_flagged)
    unbounded = ~np.isfinite(census.median) | np.isinf(ruler.between[..., 0])
    return (census.n_groups > 0) & (divided | unbounded | (2 * declared >= census.n_groups))
