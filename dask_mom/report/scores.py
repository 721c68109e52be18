"""How far each group lies from the rest."""

import functools

import numpy as np
import xarray as xr

from dask_mom.arrays import Floats
from dask_mom.estimators.base import Fits
from dask_mom.merges.flags import group_scores
from dask_mom.merges.votes import Votes
from dask_mom.results.merging import fields_of
from dask_mom.results.schema import Names
from dask_mom.results.tiles import CellFunction


def scores_of(local: xr.Dataset) -> xr.Variable:
    """Signed robust standard deviations, for the groups of one k, which are on the last axis."""
    names = Names.of(local)
    group = names["group"]
    cell_dims = tuple(dim for dim in local[names["estimate"]].dims if dim != group)
    function = CellFunction(_scores, width=local.sizes[group], n_joint=0)
    return xr.Variable((*cell_dims, group), function(fields_of(local, cell_dims)))


def _scores(votes: Votes[Fits]) -> Floats:
    return votes.reduce(group_scores(votes), functools.partial(np.append, axis=-1))
