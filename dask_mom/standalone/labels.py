"""Giving an answer the labels and units of its input."""

from collections.abc import Hashable, Sequence

import xarray as xr

from dask_mom.arrays import Floats
from dask_mom.results.units import estimate_attrs, to_durations
from dask_mom.sources.source import Source


def labelled(source: Source, values: Floats, dims: Sequence[Hashable] = ()) -> xr.DataArray:
    """Values along ``dims``, with the source's name, attributes and remaining coordinates."""
    reduced = set(source.dims) - set(dims)
    gone = [name for name, along in source.coords.variables.items() if reduced & set(along.dims)]
    return xr.DataArray(
        values if source.time_unit is None else to_durations(values, source.time_unit),
        coords=source.coords.to_dataset().drop_vars(gone).coords,
        dims=dims,
        name=source.name,
        attrs=estimate_attrs(source, unit_power=1),
    )
