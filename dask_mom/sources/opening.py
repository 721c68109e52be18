"""Telling the kinds of input apart."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import StorePath

from dask_mom.sources import cf
from dask_mom.sources.dask_arrays import dask_source
from dask_mom.sources.labels import Labels, choose_variable, default_dims, refuse_variable
from dask_mom.sources.sliced import numpy_source, variable_source
from dask_mom.sources.source import Source
from dask_mom.sources.zarr_stores import zarr_source


def open_source(
    data: Any, *, variable: Hashable | None = None, nodata: object = None, may_compute: bool = True
) -> Source:
    """Turn any supported input into a ``Source``, without reading its values."""
    if isinstance(data, str | os.PathLike):
        place = data if "://" in str(data) else Path(data).expanduser().absolute()
        return zarr_source(place, variable, nodata)
    if isinstance(data, zarr.Array | zarr.Group | Store | StorePath):
        return zarr_source(data, variable, nodata)
    if isinstance(data, xr.Dataset):
        if variable not in data.variables:
            variable = choose_variable(variable, numeric_variables(data), "The Dataset")
        data = data[variable]
    if isinstance(data, xr.DataArray):
        refuse_variable(variable, data.name)
        labels = Labels(data.dims, data.name, data.attrs, data.coords)
        if data.chunks is not None:
            return dask_source(data.data, labels, nodata, may_compute)
        return variable_source(data.variable, labels, nodata)
    refuse_variable(variable)
    if isinstance(data, da.Array):
        return dask_source(data, Labels(default_dims(data.ndim)), nodata, may_compute)
    array = np.asanyarray(data)
    return numpy_source(array, Labels(default_dims(array.ndim)), nodata)


def numeric_variables(dataset: xr.Dataset) -> list[Hashable]:
    """The data variables worth estimating: not text, dates, scalars, bounds or grid mappings."""
    names = cf.data_variables(dataset.variables, dataset.attrs)
    return [name for name in names if name in dataset.data_vars]
