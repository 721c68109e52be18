"""Taking in a result, whether of `estimate` or of `u_quantile`, which has no groups."""

from collections.abc import Hashable, Iterable

import xarray as xr

from dask_mom.results.schema import Names, Stored, by_variable


def results_in(stored: Stored) -> dict[Hashable, xr.Dataset]:
    if isinstance(stored, xr.Dataset) and is_u_quantile(stored):
        return {None: stored}
    return by_variable(stored, "result", "result")


def is_u_quantile(result: xr.Dataset) -> bool:
    return "bound_basis" in result.attrs and "partition" not in result.attrs


def names_of(result: xr.Dataset) -> Names:
    if "user_names" in result.attrs:
        return Names.of(result)
    return Names(name for name in result.coords if f"mom_{name}" in result.variables)


def require(dataset: xr.Dataset, fields: Iterable[str], argument: str) -> None:
    """Refuse a selection that has left out what is needed."""
    names = names_of(dataset)
    if missing := [names[field] for field in fields if names[field] not in dataset.variables]:
        raise ValueError(
            f"{argument} lacks {', '.join(missing)}. Select cells with sel or isel, "
            "but keep every variable."
        )
    if 0 in dataset.sizes.values():
        raise ValueError(f"{argument} is an empty selection, of sizes {dict(dataset.sizes)}.")
