"""What the merges that solve Σ ψ((θ_j − θ)/scale) = 0 have in common."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from dask_mom.arrays import Bools, Floats
from dask_mom.estimators.base import Fits
from dask_mom.merges.base import Merge, Merged, Premises
from dask_mom.merges.census import distances_from, voted
from dask_mom.merges.flags import MAD_TO_SIGMA, Ruler
from dask_mom.merges.intervals import allow_for_unflagged, t_margin
from dask_mom.merges.median import Median
from dask_mom.merges.pooling import as_unit
from dask_mom.merges.roots import find_roots
from dask_mom.merges.survey import Survey
from dask_mom.merges.votes import Votes
from dask_mom.theory.univariate import m_estimator_bound

# Scores never see a residual beyond this, so x/√(1 + x²) neither overflows nor meets inf/inf.
LARGEST_RESIDUAL = 1e30
# The MAD of three estimates is so erratic that a 95% sandwich interval covers under 90%.
_FEWEST_GROUPS = 4


class ScoreMerge(Merge):
    """An M-estimator of location, with the MAD as its scale and a sandwich interval."""

    huber: ClassVar[bool] = False  # th:M-est is sharper for Huber's score

    @abstractmethod
    def score(self, residuals: Floats) -> Floats:
        """ψ, of finite residuals in units of the MAD scale."""

    @property
    @abstractmethod
    def half_saturation(self) -> float:
        """The paper's C_ρ: the residual beyond which ψ is at least half its supremum."""

    @np.errstate(all="ignore")
    def combine(self, votes: Votes[Fits], survey: Survey, alpha: float) -> Merged:
        scale = _mad_scale(votes, survey)
        scaled = (scale > survey.census.rounding) & np.isfinite(scale)
        equation = _Equation(self, survey.census.centre, as_unit(scale), scaled)
        estimate, converged = equation.solve(votes, survey)
        clean_estimate = estimate
        if survey.n_flagged.any():
            # Flagged groups on one side pull the estimate, so the interval also reaches over
            # the one that the other groups give by themselves.
            equation = replace(equation, ruler=survey.ruler)
            clean_estimate, _ = equation.solve(votes, survey)
        stderr = equation.sandwich(votes, clean_estimate, survey.unflagged.n_groups)
        margin = t_margin(stderr, survey.unflagged.n_groups, alpha)
        margin = np.where(survey.unflagged.n_groups < _FEWEST_GROUPS, np.inf, margin)
        merged = Merged(
            estimate,
            np.minimum(estimate, clean_estimate) - margin,
            np.maximum(estimate, clean_estimate) + margin,
            stderr,
            converged,
        )
        merged = allow_for_unflagged(votes, survey, alpha, merged)
        # With no scale the estimate is the median; with no slope it borrows the median's interval.
        usable = scaled & np.isfinite(stderr) & (stderr > 0)
        merged = _median_unless(usable, merged, votes, survey, alpha)
        return merged._replace(estimate=np.where(scaled, estimate, survey.census.median))

    def bounds(
        self, votes: Votes[Fits], survey: Survey, premises: Premises
    ) -> tuple[Floats, Floats]:
        groups, s, corrupted = premises
        c_rho = self.half_saturation * _mad_scale(votes, survey)[..., None]
        return m_estimator_bound(groups, s, c_rho, corrupted, huber=self.huber), np.array(np.nan)


@dataclass(frozen=True, eq=False)
class _Equation:
    merge: ScoreMerge
    centre: Floats
    scale: Floats
    solvable: Bools
    ruler: Ruler | None = None  # leaves out the groups that it flags

    def solve(self, votes: Votes[Fits], survey: Survey) -> tuple[Floats, Bools]:
        slope = survey.census.n_groups.astype(np.float64) * self._typical_slope()
        root, found = find_roots(lambda shift: votes.reduce(partial(self._sum, shift)), slope)
        return self.centre + self.scale * root, found

    def sandwich(self, votes: Votes[Fits], estimate: Floats, n_groups: Floats) -> Floats:
        """The standard error √(Σψ²)/Σψ′. A difference quotient gives ψ′, as ψ may jump."""
        step = np.minimum(1.5 / np.cbrt(n_groups), 1)
        shift = (estimate - self.centre) / self.scale
        squares, fall = votes.reduce(partial(self._sandwich_sums, shift, step))
        spread = np.sqrt(squares * n_groups / (n_groups - 1))
        return np.asarray(self.scale * (spread * 2 * step / fall))

    def _typical_slope(self) -> float:
        """ψ's chord at 1, or further out if ψ is still flat there."""
        reach = np.array([1, max(2 * self.merge.half_saturation, 1)])
        return float(np.max(self.merge.score(reach) / reach))

    def _sum(self, shift: Floats, fits: Fits) -> Floats:
        return np.asarray(self._scores(shift, fits, self._kept(fits)).sum(axis=-1))

    def _sandwich_sums(self, shift: Floats, step: Floats, fits: Fits) -> Floats:
        kept = self._kept(fits)
        fall = self._scores(shift - step, fits, kept) - self._scores(shift + step, fits, kept)
        squares = np.square(self._scores(shift, fits, kept))
        return np.stack([squares.sum(axis=-1), fall.sum(axis=-1)])

    def _kept(self, fits: Fits) -> Bools:
        kept = voted(fits) if self.ruler is None else self.ruler.unflagged(fits)
        return kept & self.solvable[..., None]

    @np.errstate(all="ignore")
    def _scores(self, shift: Floats, fits: Fits, kept: Bools) -> Floats:
        scaled = (fits.estimate - self.centre[..., None]) / self.scale[..., None]
        residuals = np.where(kept, scaled - shift[..., None], 0)
        return self.merge.score(np.clip(residuals, -LARGEST_RESIDUAL, LARGEST_RESIDUAL))


def _mad_scale(votes: Votes[Fits], survey: Survey) -> Floats:
    """The plain MAD scale. The ruler's is the same unless it has weighed unequal groups."""
    census = survey.census
    if not np.any(census.min_size < census.max_size):
        return survey.ruler.between[..., 0]
    return MAD_TO_SIGMA * votes.median(partial(distances_from, census.centre))


def _median_unless(
    usable: Bools, merged: Merged, votes: Votes[Fits], survey: Survey, alpha: float
) -> Merged:
    if np.all(usable | (survey.census.n_groups == 0)):
        return merged
    median = Median().combine(votes, survey, alpha)
    return Merged(*(np.where(usable, *pair) for pair in zip(merged, median, strict=True)))
