"""The run behind ``dask-mom estimate``."""

import contextlib
from collections.abc import Iterator

import dask.array as da
import pandas as pd
import xarray as xr

from dask_mom.cli.output import Output
from dask_mom.cli.printing import MOST_CELLS_IN_JSON
from dask_mom.local.scheduler import compute
from dask_mom.report.suspects import lazy_suspects
from dask_mom.results.finishing import Locals, report_losses
from dask_mom.results.request import MergeRequest
from dask_mom.results.schema import Names, by_variable

_CONNECT_SECONDS = 10


def result_and_suspects(
    lazy: Locals, *, request: MergeRequest, output: Output | None, wants_json: bool
) -> tuple[xr.Dataset, pd.DataFrame]:
    """Make both in one pass. With an output, the result is never all in memory."""
    local = lazy.datasets[None]
    request.arrange(local)  # refuses bad arguments before the data is read
    names = Names.of(local)
    n_cells = local[names["estimate"]].size // local.sizes[names["group"]]
    if wants_json and not output and n_cells > MOST_CELLS_IN_JSON:
        raise ValueError(
            f"--json lists up to {MOST_CELLS_IN_JSON:,} cells, not {n_cells:,}. Add --output."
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
        writing = output.write(result, place)
        _, table, losses = compute(writing, suspects, losses, progress=lazy.progress)
        report_losses({None: result}, {None: losses})
        output.update_attrs(result, place)
    return by_variable(output.path, "result", "--output")[None], table


@contextlib.contextmanager
def connected_to(address: str | None) -> Iterator[None]:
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
