"""Signs that no majority of the groups can be trusted.

Votes alone cannot tell 45% bad groups from 55%: either way a large camp stands apart. Near the
half the MAD grows until nothing is flagged, so the gap between the camps is tested as well.
"""

import numpy as np
from scipy import special

from dask_mom.arrays import Bools, Floats, Ints
from dask_mom.theory.elementwise import once_per_distinct

_FALSE_ALARM_RATE = 1e-5
_LEAST_GAP_IN_WIDTHS = 1.5
_LEAST_GAP_IN_ERRORS = 10.0


def camp_size(n_groups: Ints) -> Ints:
    """The fewest groups that rival the rest: over 5/12, so that 40% bad groups are tolerated."""
    return 5 * n_groups // 12 + 1


def camp_ranks(n_groups: Ints) -> Ints:
    """The ends of the lowest and the highest camp, leaving out a few stragglers."""
    outer, inner = n_groups // 20, camp_size(n_groups) - 1
    return np.stack([outer, inner, n_groups - 1 - inner, n_groups - 1 - outer], axis=-1)


@np.errstate(all="ignore")
def is_split(camps: Floats, n_groups: Ints, within: Floats, rounding: Floats) -> Bools:
    """Whether the votes form two camps, too far apart for chance.

    ``within`` is the standard error of one vote, or NaN. Without it, two sets of ties may be the
    two values of a discrete estimate.
    """
    widths = (camps[..., 1] - camps[..., 0]) + (camps[..., 3] - camps[..., 2])
    gap = camps[..., 2] - camps[..., 1]
    beyond_noise = np.where(
        np.isnan(within), widths > rounding, gap > _LEAST_GAP_IN_ERRORS * within
    )
    return beyond_noise & (gap > once_per_distinct(_chance_gap, n_groups) * widths)


def _chance_gap(n_groups: Floats) -> Floats:
    """The gap, in widths, that evenly scattered votes seldom reach.

    Of the widths and the gap together, the share of the widths follows a beta distribution.
    """
    spacings = np.diff(camp_ranks(n_groups.astype(np.int64)), axis=-1)
    share = special.betaincinv(2 * spacings[..., 0], spacings[..., 1], _FALSE_ALARM_RATE)
    return np.maximum(1 / share - 1, _LEAST_GAP_IN_WIDTHS)
