"""Numba kernels that turn the sums at one place into the next place to try.

Weiszfeld's step minimises a round quadratic that lies above the objective. Two changes make it safe
and quick:

- The distance to the anchor, the nearest data point, stays exact in the model. On that point this
  is the step of Vardi and Zhang (2000); near it, the step lands on it when it is the answer.
- The true curvature is Weiszfeld's times I − M, where M has trace 1, so at most one direction is
  slow. Power iteration follows that axis, and the model is flattened along it.

A step that raises the objective is halved.
"""

import math
from typing import NamedTuple

import numpy as np

from dask_mom.arrays import Bools, Floats, Ints
from dask_mom.merges.weiszfeld_sums import (
    ANCHOR,
    AT_INFINITY,
    AXIS,
    BEND,
    BEST,
    CLOSENESS,
    GAP,
    HEADING,
    NEAREST,
    ON_ANCHOR,
    PULL,
    RISE,
    TRIAL,
    WEIGHT,
    dot,
    kernel,
    measure,
    normalise,
    scratch,
)

# Entries of `progress`. DAMPING is the least curvature that the model may have along the axis.
STEPS, RESIDUAL, DAMPING, FINISHED = range(4)
ROUNDING = 1e-14
# From far off a cluster looks like one corner, and steps only creep up on it. So every so often
# the anchor itself is tried.
PROBE_EVERY = 12


class Search(NamedTuple):
    """The state of every cell."""

    places: Floats
    progress: Floats


def start(guess: Floats) -> Search:
    cells, size = guess.shape
    search = Search(np.zeros((cells, HEADING + 1, size)), np.zeros((cells, FINISHED + 1)))
    search.places[:, ANCHOR] = np.where(np.isfinite(guess), guess, 0)
    search.progress[:, RESIDUAL] = search.progress[:, DAMPING] = 1
    return search


def unfinished(search: Search) -> Bools:
    return np.asarray(search.progress[:, FINISHED] == 0)


def outcome(search: Search) -> tuple[Floats, Ints, Floats]:
    """The best point of each cell, the number of steps, and the residual there."""
    places, progress = search
    point = places[:, ANCHOR] + places[:, BEST]
    return point, progress[:, STEPS].astype(np.int64), progress[:, RESIDUAL]


@kernel
def run_cells(
    points: Floats,
    weights: Floats,
    places: Floats,
    progress: Floats,
    tolerance: float,
    max_steps: int,
) -> None:
    """Take all the steps of all the cells."""
    cells, size, groups = points.shape
    units, work = scratch(size, groups)
    vectors, totals = np.empty((NEAREST + 1, size)), np.empty(GAP + 1)
    for cell in range(cells):
        while not progress[cell, FINISHED]:
            measure(points[cell], weights[cell], places[cell], units, work, vectors, totals)
            _advance(vectors, totals, places[cell], progress[cell], tolerance, max_steps)


@kernel
def advance_cells(
    vectors: Floats,
    totals: Floats,
    places: Floats,
    progress: Floats,
    tolerance: float,
    max_steps: int,
) -> None:
    """Take one step in each unfinished cell."""
    for cell in range(len(places)):
        if not progress[cell, FINISHED]:
            _advance(
                vectors[cell], totals[cell], places[cell], progress[cell], tolerance, max_steps
            )


@kernel
def _advance(
    vectors: Floats,
    totals: Floats,
    places: Floats,
    progress: Floats,
    tolerance: float,
    max_steps: int,
) -> None:
    size = places.shape[1]
    progress[STEPS] += 1
    progress[FINISHED] = progress[STEPS] >= max_steps
    if 2 * totals[AT_INFINITY] >= totals[WEIGHT]:
        places[BEST, :] = math.nan
        progress[RESIDUAL], progress[FINISHED] = (1.0 if totals[WEIGHT] > 0 else 0.0), 1
        return
    if totals[GAP] == 0:  # the trial fell on a data point: measure again with that as the anchor
        _move_anchor(vectors, places)
        places[TRIAL, :] = 0.0
        return
    residual = _residual(vectors, totals, places)
    if residual > tolerance and totals[RISE] > ROUNDING * totals[WEIGHT]:
        probed = progress[STEPS] % PROBE_EVERY == 0
        for row in range(size):
            best = places[BEST, row]
            places[TRIAL, row] = best if probed else best / 2 + places[TRIAL, row] / 2
        if not probed and progress[DAMPING] < 1:
            progress[DAMPING] *= 2
        _aim(places)
        return
    for row in range(size):
        places[BEST, row] = places[TRIAL, row]
    progress[RESIDUAL] = residual
    if residual <= tolerance:
        progress[FINISHED] = 1
        return
    reach = _propose(vectors, totals, places, progress)
    if not reach < math.inf:  # the distances are beyond the range of a float
        progress[FINISHED] = 1
        return
    for row in range(size):
        places[HEADING, row] = vectors[NEAREST, row] - places[ANCHOR, row] - places[TRIAL, row]
    if normalise(places[HEADING]) < reach or totals[ON_ANCHOR] == 0:
        _move_anchor(vectors, places)
    if (progress[STEPS] + 1) % PROBE_EVERY == 0:
        places[TRIAL, :] = 0.0
    _aim(places)


@kernel
def _residual(vectors: Floats, totals: Floats, places: Floats) -> float:
    """The length of the shortest subgradient at the trial, over the total weight."""
    slope = places[HEADING]  # free until the next `_aim`
    for row in range(len(slope)):
        slope[row] = places[TRIAL, row]
    slack = totals[ON_ANCHOR] if normalise(slope) == 0 else 0.0
    for row in range(len(slope)):
        slope[row] = (vectors[PULL, row] - totals[ON_ANCHOR] * slope[row]) / totals[WEIGHT]
    excess = math.sqrt(dot(slope, slope)) - slack / totals[WEIGHT]
    return 0.0 if excess < 0 else float(excess)


@kernel
def _propose(vectors: Floats, totals: Floats, places: Floats, progress: Floats) -> float:
    """Move the trial to the minimum of the model, and return its distance from the anchor."""
    trial, axis, pull = places[TRIAL], places[AXIS], vectors[PULL]
    size, closeness = len(trial), totals[CLOSENESS]
    share = normalise(vectors[BEND]) / closeness  # the top eigenvalue of M, from below
    for row in range(size):
        axis[row] = vectors[BEND, row] if share > 0 else pull[row]
    normalise(axis)
    floor = progress[DAMPING] / 4 + ROUNDING
    slow = progress[DAMPING] = 1 - share if 1 - share > floor else floor
    # The other eigenvalues share what is left of the trace.
    fast = 1 - (1 - share) / (size - 1) if share * size > 1 and size > 1 else slow

    trial_along, pull_along = dot(trial, axis), dot(pull, axis)
    along = slow * trial_along + pull_along / closeness
    for row in range(size):
        trial[row] = fast * (trial[row] - trial_along * axis[row])
        trial[row] += (pull[row] - pull_along * axis[row]) / closeness
    across = normalise(trial)
    along, across = _shrink(along, across, slow, fast, totals[ON_ANCHOR] / closeness)
    for row in range(size):
        trial[row] = along * axis[row] + across * trial[row]
    return math.hypot(along, across)


@kernel
def _shrink(
    along: float, across: float, slow: float, fast: float, hold: float
) -> tuple[float, float]:
    """Minimise hold·|z| + (slow·z₁² + fast·z₂²)/2 − along·z₁ − across·z₂."""
    length = math.hypot(along, across)
    if length <= hold:
        return 0.0, 0.0
    along, across, hold = along / length, across / length, hold / length
    radius = (1 - hold) / (fast if fast > slow else slow)
    first = second = 0.0
    for _ in range(
        50
    ):  # Newton's method for |z| rises to the root, where (first, second) is a unit
        stiff_along, stiff_across = slow * radius + hold, fast * radius + hold
        first, second = along / stiff_along, across / stiff_across
        square = first * first + second * second
        if square < 1 + 1e-15:
            break
        slope = first * first * slow / stiff_along + second * second * fast / stiff_across
        radius += (math.sqrt(square) - 1) * square / slope
    return length * radius * first, length * radius * second


@kernel
def _move_anchor(vectors: Floats, places: Floats) -> None:
    for row in range(places.shape[1]):
        shift = vectors[NEAREST, row] - places[ANCHOR, row]
        places[ANCHOR, row] = vectors[NEAREST, row]
        places[TRIAL, row] -= shift
        places[BEST, row] -= shift


@kernel
def _aim(places: Floats) -> None:
    for row in range(places.shape[1]):
        places[HEADING, row] = places[TRIAL, row] - places[BEST, row]
    normalise(places[HEADING])
