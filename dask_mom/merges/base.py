"""What a merge is told, and what comes of it."""

from dataclasses import dataclass
from typing import NamedTuple

from dask_mom.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Settings:
    """The user's choices, already checked."""

    confidence: float
    s: tuple[float, ...]
    of_means: bool  # the local estimates are means, so the Berry-Esseen constant applies
    simultaneous: int = 1  # how many coordinates the interval and bound must cover at once
    corrupted: int | None = None  # None allows for the flagged groups
    sigma: Floats | None = None  # known moments of one row, shaped (cells, coordinates)
    third_moment: Floats | None = None


class Outcome(NamedTuple):
    """Each field is shaped (cells, coordinates); the three about bounds add an axis for s."""

    estimate: Floats
    lower: Floats
    upper: Floats
    stderr: Floats
    bound: Floats
    tight_bound: Floats
    bound_valid: Bools
    n_obs: Ints  # values in the groups that voted
    n_groups: Ints
    n_flagged: Ints
    n_unfit: Ints  # groups that had values but no estimate
    dispersion: Floats
    overdispersed: Bools  # the dispersion is beyond what chance explains
    breakdown: Bools  # so many groups are bad that nothing can be trusted
    converged: Bools
