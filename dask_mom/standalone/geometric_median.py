"""The geometric median of the rows of a table."""

import warnings
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import delayed

from dask_mom import checks
from dask_mom.arrays import Floats, Values
from dask_mom.errors import ConvergenceWarning
from dask_mom.limits import tile_bytes
from dask_mom.merges import weiszfeld
from dask_mom.merges.votes import Gathered, Votes
from dask_mom.results.schema import Names
from dask_mom.results.spread import Spread
from dask_mom.sources.blocks import as_dask
from dask_mom.sources.opening import open_source
from dask_mom.sources.source import Source
from dask_mom.standalone.inputs import fits_one_task, load
from dask_mom.standalone.labels import labelled


class _Rows(NamedTuple):
    points: Values
    weights: Values | float = 1.0


def geometric_median(
    points: Any,
    weights: Any = None,
    *,
    tolerance: float = weiszfeld.TOLERANCE,
    max_steps: int = weiszfeld.MAX_STEPS,
    variable: Hashable | None = None,
    nodata: object = None,
) -> xr.DataArray:
    """The point with the least weighted sum of Euclidean distances to the rows.

    It is found by accelerated Weiszfeld steps, which are safe on data points. If the points do not
    fit one task, each step is one pass over them.

    Parameters
    ----------
    points
        Shaped (points, coordinates): a NumPy or Dask array, a DataArray or a Zarr store. A row
        with a missing coordinate is left out.
    weights
        One for each row, finite and not negative. A row whose weight is missing is left out.
    tolerance
        The solver stops when the weighted unit vectors towards the points cancel to within this
        share of the total weight.
    max_steps
        A solver that needs more steps gives up, with a `ConvergenceWarning`.
    variable
        Which array of a store or Dataset.
    nodata
        A coordinate value to treat as missing.

    Returns
    -------
    xarray.DataArray
        Along the second dimension of ``points``, with scalar coordinates ``converged`` and
        ``steps``. It is NaN if no row is complete.

    Examples
    --------
    >>> centre = geometric_median([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1e300]])
    >>> centre.values, bool(centre.converged)
    (array([0., 0.]), True)
    """
    tolerance = checks.probability("tolerance", tolerance)
    max_steps = checks.whole_number("max_steps", max_steps, 1)
    source = open_source(points, variable=variable, nodata=nodata)
    if len(source.dims) != 2:
        raise ValueError(
            f"points must be shaped (points, coordinates); got shape {source.grid.shape}."
        )
    votes = _votes([source] if weights is None else [source, _open_weights(weights, source)])
    heaviest = 1.0 if weights is None else votes.reduce(_heaviest, max)
    if heaviest == 0:
        raise ValueError("weights must hold a number above 0; got only zeros or missing values.")
    solution = weiszfeld.solve(
        votes,
        lambda rows: np.asarray(rows.points.T[None], np.float64),
        weights_of=partial(_relative_weights, heaviest),
        tolerance=tolerance,
        max_steps=max_steps,
    )
    if not solution.converged[0]:
        warnings.warn(_complaint(solution, tolerance), ConvergenceWarning, stacklevel=2)
    centre = labelled(source, solution.point[0], source.dims[1:])
    names = Names([*centre.coords, *centre.dims, centre.name])
    report = {"converged": solution.converged[0], "steps": solution.steps[0]}
    return centre.assign_coords({names[name]: fact for name, fact in report.items()})


def _open_weights(weights: Any, points: Source) -> Source:
    source, along = open_source(weights), points.dims[0]
    if source.grid.shape != points.grid.shape[:1]:
        raise ValueError(
            f"weights must have one value for each of the {points.grid.shape[0]} points; "
            f"got shape {source.grid.shape}."
        )
    if source.dims[0] == points.dims[1]:
        raise ValueError(f"weights must lie along the rows, {along!r}; got {source.dims[0]!r}.")
    indexes = [one.coords.indexes.get(along) for one in (points, source)]
    if indexes[0] is not None and indexes[1] is not None and not indexes[0].equals(indexes[1]):
        raise ValueError(f"weights and points differ in their {along!r} labels; align them first.")
    return source


def _votes(sources: list[Source]) -> Votes[_Rows]:
    if fits_one_task(sources[0]):
        return Gathered(_Rows(*map(load, sources)))
    points, *weights = map(as_dask, sources)
    most_rows = max(tile_bytes() // (8 * points.shape[1]), 1)
    points = points.rechunk((most_rows if points.chunksize[0] > most_rows else None, -1))
    arrays = [points, *(array.rechunk(points.chunks[:1]) for array in weights)]
    blocks = zip(*(array.to_delayed().flat for array in arrays), strict=True)
    return Spread([delayed(_Rows)(*block) for block in blocks])


def _heaviest(rows: _Rows) -> float:
    weights = np.asarray(rows.weights)
    wrong = weights[(weights < 0) | np.isinf(weights)]
    if wrong.size:
        raise ValueError(f"weights must be finite and not negative; got {wrong[0]}.")
    return float(np.fmax.reduce(weights, initial=0))


def _relative_weights(heaviest: float, rows: _Rows) -> Floats:
    return np.asarray(rows.weights, np.float64) / heaviest


def _complaint(solution: weiszfeld.Solution, tolerance: float) -> str:
    if np.isnan(solution.point).any():
        return "Half the weight or more lies at infinity, so the geometric median is NaN."
    return (
        f"The geometric median has not converged: after {solution.steps[0]} steps the residual is "
        f"{solution.residual[0]:.2g}, above tolerance={tolerance:g}. Raise max_steps or tolerance."
    )
