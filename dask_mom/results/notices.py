"""What a user must be told about a result. A cube is told once, not for each cell."""

import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from dask_mom.errors import (
    BreakdownWarning,
    ConvergenceWarning,
    DispersionWarning,
    FewGroupsWarning,
)
from dask_mom.results.schema import Names

# The share of independent cells that may be overdispersed by chance, with a margin.
_FALSE_ALARMS = 0.005
# Among a few columns, one this far out is reported even if it is alone.
_FEW_CELLS, _PLAIN_DISPERSION = 100, 4.0


def tally(result: xr.Dataset) -> dict[str, Any]:
    """The few numbers that the notices rest on; lazy if the result is.

    With several k, each count is that of the worst.
    """
    names = Names.of(result)

    def own(field: str) -> xr.Variable:
        return result.variables[names[field]]

    def worst(per_cell: xr.Variable) -> Any:
        per_k = per_cell.sum([dim for dim in per_cell.dims if dim != names["k"]], skipna=False)
        return per_k.max(skipna=False).data

    voted, breakdown = own("n_groups") > 0, own("breakdown")
    unbounded = voted & ~breakdown & ~(np.isfinite(own("lower")) & np.isfinite(own("upper")))
    return {
        "cells": worst(voted),
        "overdispersed": worst(own("overdispersed") & ~breakdown),
        "dispersion": np.where(own("overdispersed").data, own("dispersion").data, 0).max(),
        "breakdown": worst(breakdown),
        "unbounded": worst(unbounded),
        "unconverged": worst(~own("converged")),
        "unfit": own("n_unfit").max().data,
    }


def notices(counts: Mapping[str, Any], attrs: Mapping[Any, Any]) -> list[Warning]:
    """The warnings for a computed `tally`, the gravest first."""
    cells = int(counts["cells"])

    def where(key: str) -> str:
        return f" in {int(counts[key]):,} of {cells:,} cells" if cells > 1 else ""

    found: list[Warning] = []
    if counts["breakdown"]:
        found.append(
            BreakdownWarning(
                f"The estimate cannot be trusted{where('breakdown')}: too many groups are bad for "
                f"the {attrs['merge']} merge, so the interval is unbounded. See dask_mom.suspects. "
                "If the damage is scattered, a larger k leaves more groups clean."
            )
        )
    if _is_overdispersed(int(counts["overdispersed"]), cells, float(counts["dispersion"])):
        size = f"{'up to ' * (cells > 1)}{float(counts['dispersion']):.3g} times"
        found.append(
            DispersionWarning(
                f"The groups differ {size} as much as independent rows would"
                f"{where('overdispersed')}, so an estimated bound is not valid. "
                f"{_DISPERSION_ADVICE[attrs['partition']]}"
            )
        )
    if counts["unbounded"]:
        found.append(
            FewGroupsWarning(
                f"Too few sound groups voted{where('unbounded')} for a "
                f"{100 * attrs['confidence']:g}% interval, so its ends are infinite. "
                "Raise k, or lower confidence."
            )
        )
    if counts["unconverged"]:
        found.append(
            ConvergenceWarning(
                f"The merge did not converge{where('unconverged')}; see the variable converged. "
                "Raise its max_steps or its tolerance."
            )
        )
    if counts["unfit"]:
        found.append(
            ConvergenceWarning(
                f"Groups that could not be fitted lost their vote: {'up to ' * (cells > 1)}"
                f"{int(counts['unfit']):,}. {attrs['unfit_hint']}"
            )
        )
    return found


_DISPERSION_ADVICE = {
    "contiguous": (
        "Either the rows are in an order that matters (a trend, seasons), and this is the value of "
        "a typical stretch, not of all rows; or neighbouring rows are correlated. "
        'partition="random" estimates the value of all rows, but lets one damaged chunk reach '
        "every group. For correlation alone, a smaller k makes the groups independent."
    ),
    "random": (
        "The groups are random, so neither order nor correlation should cause this: "
        "look for outliers or a damaged chunk, which reaches every group. "
        'partition="contiguous" confines a damaged chunk to its own.'
    ),
}


def _is_overdispersed(count: int, cells: int, peak: float) -> bool:
    if count == 0:
        return False
    by_chance = special.bdtrc(count - 1, cells, _FALSE_ALARMS)
    return bool(by_chance < 0.01) or (cells <= _FEW_CELLS and peak >= _PLAIN_DISPERSION)


def announce(found: Iterable[Warning], variable: object = None) -> None:
    """Warn at the line of the user's code that called into the package."""
    package, frame, level = str(Path(__file__).parents[1]), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for warning in found:
        message = str(warning) if variable is None else f"{variable}: {warning}"
        warnings.warn(message, type(warning), stacklevel=level)
