"""``dask-mom demo``."""

import math
import tempfile
from pathlib import Path

import click
import dask.array as da
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from dask_mom.api import local_estimates, merge
from dask_mom.cli.printing import as_text
from dask_mom.report.suspects import suspects

_CHUNKS, _CHUNK_SIZE, _DAMAGED = 64, 2**15, (7, 23, 48)
# Lomax(4), whose fourth moment is already infinite.
_MEAN, _SIGMA, _THIRD_MOMENT = 1 / 3, math.sqrt(2) / 3, 41 / 54


@click.command()
@click.option("--keep", type=click.Path(path_type=Path), help="Write the store here, and keep it.")
@click.option("--seed", default=0, show_default=True, type=click.IntRange(0), help="Of the data.")
def demo(keep: Path | None, seed: int) -> None:
    """Damage a heavy-tailed store, and compare the plain mean with ours."""
    if keep is not None and keep.expanduser().exists():
        raise FileExistsError(f"{keep} exists. Name a new path for --keep.")
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "demo.zarr") if keep is None else keep.expanduser()
        _write(store, seed)
        plain = float(da.from_zarr(str(store)).mean())
        local = local_estimates(store)
    result = merge(local, sigma=_SIGMA, third_moment=_THIRD_MOMENT)
    click.echo(
        f"A Zarr store of {_CHUNKS * _CHUNK_SIZE:,} heavy-tailed values in {_CHUNKS} chunks.\n"
        f"Chunks {', '.join(map(str, _DAMAGED))} are in the wrong unit, 1000 times too large.\n\n"
        f"  truth            {_MEAN:.5f}\n"
        f"  plain mean       {plain:.5f}\n"
        f"  median of means  {result.estimate:.5f}"
        f"   95% interval [{result.lower:.5f}, {result.upper:.5f}]"
        f"\n  its error bound  {result.bound:.5f}   by the paper's theorem, "
        f"and {result.tight_bound:.5f} by the exact binomial tail\n"
    )
    click.echo(as_text(result, suspects(local)))


def _write(store: Path, seed: int) -> None:
    values = np.random.default_rng(seed).pareto(4, (_CHUNKS, _CHUNK_SIZE))
    values[list(_DAMAGED)] *= 1000
    zarr.create_array(
        store, data=values.ravel(), chunks=(_CHUNK_SIZE,), compressors=[ZstdCodec(), Crc32cCodec()]
    )
