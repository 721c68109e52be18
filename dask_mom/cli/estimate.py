"""``dask-mom estimate``."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import dask.array as da
import pandas as pd
import xarray as xr

from dask_mom.cli import parsing
from dask_mom.cli.output import Output
from dask_mom.cli.printing import as_flags, as_json, as_text
from dask_mom.errors import MomWarning
from dask_mom.groups.choice import Grouping
from dask_mom.local.running import Running
from dask_mom.local.scheduler import compute
from dask_mom.pipeline import LocalRequest
from dask_mom.report.suspects import lazy_suspects
from dask_mom.results.finishing import Locals, report_losses
from dask_mom.results.notices import notices, tally
from dask_mom.results.request import MergeRequest
from dask_mom.results.schema import Names, by_variable

_MOST_CELLS_IN_JSON = 1_000_000
_CONNECT_SECONDS = 10

option = functools.partial(click.option, show_default=True)


def _parsed(parse: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda _context, _parameter, text: None if text is None else parse(text)


_listed = functools.partial(option, multiple=True, callback=_parsed(parsing.values))


@click.command()
@click.argument("store")
@_listed("--dim", metavar="DIM[,DIM...]", help="What to reduce, by name or axis.  [default: all]")
@option("--variable", metavar="NAME", help="Which array, if the store holds several.")
@option(
    "--estimator",
    default="mean",
    callback=_parsed(parsing.estimator),
    help=f"{parsing.ESTIMATORS}.",
)
@option(
    "--merge", default="median", callback=_parsed(parsing.merge), help=f"{parsing.MERGE_NAMES}."
)
@_listed(
    "--k", "-k", default=["auto"], metavar="K[,K...]", help="Groups: auto, chunks, or numbers."
)
@option("--partition", default="contiguous", type=click.Choice(["contiguous", "random"]))
@option("--seed", default=0, help="Of the random partition.")
@option("--confidence", default=0.95, help="The level of the interval.")
@_listed("--s", metavar="S[,S...]", help="The bounds hold with probability 1 - 4 exp(-2s).")
@option("--sigma", type=float, help="The known standard deviation.")
@option("--third-moment", type=float, help="The known E|X - mean|^3.")
@option("--corrupted", type=int, help="Bad groups to allow for.  [default: those flagged]")
@option("--simultaneous", is_flag=True, help="Cover all cells at once.")
@option(
    "--nodata",
    metavar="NUMBER",
    callback=_parsed(parsing.value),
    help="A stored value that means missing.",
)
@option(
    "--on-error",
    default="raise",
    type=click.Choice(["raise", "skip"]),
    help="For unreadable chunks.",
)
@option(
    "--absent", type=click.Choice(["fill", "skip", "raise"]), help="For chunks not in the store."
)
@option(
    "--timeout", type=float, metavar="SECONDS", help="Merge what has arrived; needs --scheduler."
)
@option(
    "--checkpoint", type=click.Path(path_type=Path), help="A folder that lets a killed run resume."
)
@option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@option(
    "--progress/--no-progress", default=None, show_default=False, help="[default: on a terminal]"
)
@option("--json", "wants_json", is_flag=True, help="Print JSON.")
@option("--output", "-o", type=click.Path(path_type=Path), help="Write the result to .zarr or .nc.")
@option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def estimate(store: str, **flags: Any) -> None:
    """Estimate from STORE: a Zarr path or URL, or a NetCDF or .npy file."""

    def pick(names: str) -> list[Any]:
        return [flags[name] for name in names.split()]

    if flags["timeout"] is not None and flags["scheduler"] is None:
        raise click.UsageError("--timeout needs a cluster; pass --scheduler too.")
    merging = MergeRequest.checked(
        *pick("merge confidence s sigma third_moment corrupted simultaneous")
    )
    grouping = Grouping.checked(*pick("k partition seed"))
    inputs = [Path(store.removeprefix("file://")), *filter(None, [flags["checkpoint"]])]
    output = flags["output"] and Output(
        flags["output"], overwrite=flags["overwrite"], inputs=inputs
    )

    with _cluster(flags["scheduler"]), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", MomWarning)
        running = Running.checked(
            flags["on_error"],
            flags["absent"],
            flags["timeout"],
            flags["checkpoint"],
            True,
            flags["progress"],
        )
        request = LocalRequest(
            store,
            flags["dim"],
            flags["variable"],
            flags["nodata"],
            flags["estimator"],
            grouping,
            running,
        )
        finish = functools.partial(_finish, merging, output, flags["wants_json"])
        result, suspects = request.run(finish, locate=True)
    raised = [warning.message for warning in caught if isinstance(warning.message, Warning)]
    if flags["wants_json"]:
        raised += notices(compute(tally(result), progress=False)[0], result.attrs)
        click.echo(as_json(_if_listable(result), suspects, raised))
    else:
        click.echo(as_text(result, suspects))
    for warning in raised:
        click.echo(f"Warning: {as_flags(str(warning))}", err=True)
    if output:
        click.echo(f"Wrote {output.path}", err=True)


def _finish(
    request: MergeRequest, output: Output | None, wants_json: bool, lazy: Locals
) -> tuple[xr.Dataset, pd.DataFrame]:
    """Make the result and the suspects in one pass. With an output, it is never all in memory."""
    local = lazy.datasets[None]
    request.arrange(local)  # refuses bad arguments before the data is read
    group = Names.of(local)["group"]
    n_cells = local[Names.of(local)["estimate"]].size // local.sizes[group]
    if wants_json and not output and n_cells > _MOST_CELLS_IN_JSON:
        raise ValueError(
            f"--json lists up to {_MOST_CELLS_IN_JSON:,} cells, not {n_cells:,}. Add --output."
        )
    ready = lazy.ready()
    result, losses = ready.merged(request)[None], ready.losses[None]
    held = (
        losses.to_delayed(optimize_graph=False).item() if isinstance(losses, da.Array) else losses
    )
    suspects = lazy_suspects(ready.datasets[None], held.item().causes)
    if output is None:
        result, table, losses = compute(result, suspects, losses, progress=lazy.progress)
        report_losses({None: result}, {None: losses})
        return result, table
    with output.staged() as place:
        _, table, losses = compute(
            output.write(result, place), suspects, losses, progress=lazy.progress
        )
        report_losses({None: result}, {None: losses})
        output.update_attrs(result, place)
    return by_variable(output.path, "result", "--output")[None], table


def _if_listable(result: xr.Dataset) -> xr.Dataset:
    """A large cube is in the output; only its totals are printed."""
    if result[Names.of(result)["n_groups"]].size <= _MOST_CELLS_IN_JSON or not result.chunks:
        return result
    return result.drop_dims(list(result.dims))


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise OSError(f"No Dask scheduler answers at --scheduler {address}: {error}") from None
    with client:
        yield
