"""Numba kernels for the sums over the points that one Weiszfeld step needs.

A place is held as an offset from an anchor, which is the nearest data point. That keeps full
precision far from the origin and close to a data point. Points on the anchor are counted apart,
because the objective has a corner there.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from dask_mom.arrays import Bools, Floats

Function = TypeVar("Function", bound=Callable[..., Any])

# Rows of `places`: the anchor; as offsets from it, the place on trial and the best so far; the unit
# vector along which the objective curves least; and the unit vector from the best to the trial.
ANCHOR, TRIAL, BEST, AXIS, HEADING = range(5)
# With w the weight of a point, and d and u its distance and direction from the trial:
# rows of `vectors`: Σ w u; Σ (w/d)(u·axis) u; and the nearest point.
PULL, BEND, NEAREST = range(3)
# Entries of `totals`: Σ w; the part of it on the anchor, and at infinity; Σ w/d; the rise of the
# objective from the best to the trial, per unit length; and the distance to the nearest point.
WEIGHT, ON_ANCHOR, AT_INFINITY, CLOSENESS, RISE, GAP = range(6)


def kernel(function: Function, *, reorder: bool = False) -> Function:
    fastmath = {"reassoc", "contract"} if reorder else False
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast("Function", numba.njit(function, fastmath=fastmath, **options))


def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


dot = kernel(_dot, reorder=True)


@kernel
def normalise(vector: Floats) -> float:
    """Scale to unit length, without overflow or underflow, and return the old length."""
    largest = 0.0
    for index in range(len(vector)):
        if abs(vector[index]) > largest:
            largest = abs(vector[index])
    if largest == 0:
        return 0.0
    for index in range(len(vector)):
        value = vector[index]
        vector[index] = math.copysign(1.0, value) if math.isinf(value) else value / largest
    length = math.sqrt(dot(vector, vector))
    for index in range(len(vector)):
        vector[index] /= length
    return largest * length


@kernel
def _look(points: Floats, weights: Floats, places: Floats, units: Floats, work: Floats) -> None:
    """Fill ``units`` with the directions to the points, and ``work[0]`` with their distances.

    ``work[1]`` becomes 0 for the points on the anchor.
    """
    size, groups = points.shape
    distance, apart, inverse = work[0], work[1], work[2]
    for group in range(groups):
        distance[group] = apart[group] = 0.0
    for row in range(size):
        anchor, trial = places[ANCHOR, row], places[TRIAL, row]
        for group in range(groups):
            offset = points[row, group] - anchor
            apart[group] += abs(offset)
            distance[group] += (offset - trial) * (offset - trial)
    for group in range(groups):
        distance[group] = math.sqrt(distance[group])
        inverse[group] = 1 / distance[group]
    for row in range(size):
        anchor, trial = places[ANCHOR, row], places[TRIAL, row]
        for group in range(groups):
            unit = (points[row, group] - anchor - trial) * inverse[group]
            units[row, group] = unit if weights[group] > 0 else 0.0
    for group in range(groups):
        if weights[group] == 0:
            distance[group] = math.inf
        elif not 1e-140 < distance[group] < 1e140:  # the squares may have left the float range
            unit_vector = np.empty(size)
            for row in range(size):
                offset = points[row, group] / 4 - places[ANCHOR, row] / 4
                unit_vector[row] = offset - places[TRIAL, row] / 4
            distance[group] = 4 * normalise(unit_vector)
            for row in range(size):
                units[row, group] = unit_vector[row]


@kernel
def _rise(units: Floats, weights: Floats, places: Floats, stride: float, work: Floats) -> float:
    """Σ w (d − d₀)/stride, as (d² − d₀²)/(d + d₀), so that far points do not drown the rest."""
    size, groups = units.shape
    distance, ratio, cosine, before = work[0], work[2], work[3], work[4]
    for group in range(groups):
        exact = stride / distance[group]
        ratio[group] = exact if exact < 1e100 else 1e100
        cosine[group] = before[group] = 0.0
    for row in range(size):
        heading = places[HEADING, row]
        for group in range(groups):
            cosine[group] += units[row, group] * heading
            old = units[row, group] + ratio[group] * heading
            before[group] += old * old
    for group in range(groups):
        ratio[group] = (2 * cosine[group] + ratio[group]) / (1 + math.sqrt(before[group]))
    return -dot(weights, ratio)


@kernel
def _pull(units: Floats, places: Floats, work: Floats, vectors: Floats) -> None:
    """Sum the directions, with the weights in ``work[2]`` and those over distance in ``work[3]``."""
    size, groups = units.shape
    weights, closeness, along = work[2], work[3], work[4]
    for group in range(groups):
        along[group] = 0.0
    for row in range(size):
        axis = places[AXIS, row]
        for group in range(groups):
            along[group] += units[row, group] * axis * closeness[group]
    for row in range(size):
        vectors[PULL, row] = dot(units[row], weights)
        vectors[BEND, row] = dot(units[row], along)


@kernel
def measure(
    points: Floats,
    weights: Floats,
    places: Floats,
    units: Floats,
    work: Floats,
    vectors: Floats,
    totals: Floats,
) -> None:
    """Fill the ``vectors`` and ``totals`` of one cell. ``units`` and ``work`` are scratch space."""
    size, groups = points.shape
    _look(points, weights, places, units, work)
    stride = 0.0
    for row in range(size):
        stride += (places[TRIAL, row] - places[BEST, row]) * places[HEADING, row]
    totals[RISE] = _rise(units, weights, places, stride, work) if stride > 0 else 0.0
    total = on_anchor = at_infinity = closeness = 0.0
    gap, nearest = math.inf, -1
    for group in range(groups):
        weight, distance = weights[group], work[0, group]
        total += weight
        if work[1, group] == 0:
            on_anchor += weight
            weight, distance = 0.0, math.inf
        elif distance == math.inf:
            at_infinity += weight
        elif distance < gap:
            gap, nearest = distance, group
        work[2, group], work[3, group] = weight, weight / distance
        closeness += work[3, group]
    _pull(units, places, work, vectors)
    for row in range(size):
        vectors[NEAREST, row] = points[row, nearest] if nearest >= 0 else math.nan
    totals[WEIGHT], totals[ON_ANCHOR], totals[AT_INFINITY] = total, on_anchor, at_infinity
    totals[CLOSENESS], totals[GAP] = closeness, gap


@kernel
def scratch(size: int, groups: int) -> tuple[Floats, Floats]:
    return np.empty((size, groups)), np.empty((5, groups))


def measure_cells(
    points: Floats, weights: Floats, places: Floats, wanted: Bools
) -> tuple[Floats, Floats]:
    """The ``vectors`` and ``totals`` of one part of the points, for the cells still wanted."""
    cells, size, _ = points.shape
    vectors, totals = np.zeros((cells, NEAREST + 1, size)), np.zeros((cells, GAP + 1))
    _measure_cells(points, weights, np.array(places), np.array(wanted), vectors, totals)
    return vectors, totals


@kernel
def _measure_cells(
    points: Floats, weights: Floats, places: Floats, wanted: Bools, vectors: Floats, totals: Floats
) -> None:
    units, work = scratch(points.shape[1], points.shape[2])
    for cell in range(len(points)):
        if wanted[cell]:
            measure(
                points[cell], weights[cell], places[cell], units, work, vectors[cell], totals[cell]
            )


def combine(left: tuple[Floats, Floats], right: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """The sums of two parts together."""
    with np.errstate(over="ignore", invalid="ignore"):
        vectors, totals = left[0] + right[0], left[1] + right[1]
    left_is_nearer = left[1][:, GAP] <= right[1][:, GAP]
    totals[:, GAP] = np.minimum(left[1][:, GAP], right[1][:, GAP])
    vectors[:, NEAREST] = np.where(
        left_is_nearer[:, None], left[0][:, NEAREST], right[0][:, NEAREST]
    )
    return vectors, totals
