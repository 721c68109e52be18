"""What an estimator must be able to do.

An estimator is either *mergeable*, when summaries of parts of a group combine into the summary of
the group, or *gathering*, when it needs all the rows of a group at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_mom.arrays import Floats, Form, Ints, Values


class Fits(NamedTuple):
    """Local estimates, each field shaped (..., cells, parameters).

    A NaN estimate has no vote: the group was empty, or, if ``n_obs`` is above 0, it could not be
    fitted. An infinite estimate votes.
    """

    estimate: Floats
    n_obs: Floats
    sigma: Floats  # the estimate's standard deviation times √n_obs; NaN if unknown
    third_moment: Floats  # an upper bound of E|X − μ|³, for means; otherwise NaN


@dataclass(frozen=True, eq=False)
class Runs:
    """The rows of a block, cut into runs: run i is ``edges[i]:edges[i + 1]``.

    All of it belongs to ``groups[i]``, unless ``dealt``: then its rows go one each to
    ``groups[i]``, ``groups[i] + 1`` and so on.
    """

    edges: Ints
    groups: Ints
    dealt: bool = False

    def labels(self) -> Ints:
        """The group of every row."""
        lengths = np.diff(self.edges)
        if not self.dealt:
            return np.repeat(self.groups, lengths)
        return np.repeat(self.groups - self.edges[:-1], lengths) + np.arange(self.edges[-1])


@dataclass(frozen=True)
class Context:
    """What is known of the data before any of it is read."""

    form: Form
    columns: tuple[str, ...] = ()
    # Reads the first rows, as `Gathering.fit` gets them. None while nothing may be computed.
    peek: Callable[[], Floats] | None = None


@dataclass(frozen=True)
class Shape:
    """What an estimator returns for one group."""

    parameters: tuple[Hashable, ...] | None = None  # None for one number
    joint: bool = False  # it takes all columns of a row together, and fills a single cell
    unit_power: int | None = None  # its units are the data's to this power; None if unknown

    @property
    def n_parameters(self) -> int:
        return len(self.parameters) if self.parameters else 1


class Estimator(ABC):
    """The base of all estimators. ``repr`` goes into the result, so it holds no address."""

    unfit_hint = "The rows hold infinities, or are too few."  # why a group may lose its vote

    @property
    def least_rows(self) -> float:
        """The size of group under which its estimate is known to be biased."""
        return 1

    @abstractmethod
    def bind(self, context: Context) -> "Estimator":
        """Check that the data suits, and return the estimator that tasks will run."""

    @property
    @abstractmethod
    def shape(self) -> Shape:
        """The shape of the estimates of a bound estimator."""


class Mergeable(Estimator):
    """Summaries are shaped (groups, width, cells). All zeros is the summary of no rows."""

    @property
    @abstractmethod
    def width(self) -> int: ...

    @abstractmethod
    def summarise(self, block: Values, runs: Runs, n_groups: int) -> Floats:
        """Summarise a block shaped (outer cells, rows, inner cells); a table has one outer cell."""

    @abstractmethod
    def accumulate(self, totals: Floats, targets: Ints, summaries: Floats) -> None:
        """Fold each ``summaries[i]`` into ``totals[targets[i]]``, in order and in place."""

    @abstractmethod
    def finish(self, summaries: Floats) -> Fits:
        """The estimates, shaped (groups, cells, parameters)."""


class Gathering(Estimator):
    """An estimator that needs the rows of a group together."""

    @abstractmethod
    def fit(self, rows: Floats) -> Fits:
        """Fit rows shaped (n, cells), NaN where missing; return (cells, parameters).

        There may be no rows at all. The array is the estimator's to overwrite.
        """
