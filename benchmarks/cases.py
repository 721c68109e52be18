"""What is compared with what. Each case makes its data, and returns the calls to time."""

import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.system import CPU_COUNT
from numcodecs import Zstd

import dask_mom as dm
from benchmarks.measuring import Call, two_workers
from benchmarks.stores import cloud, column, store


class Calls(NamedTuple):
    """The two sides, and reading and decoding alone where that applies."""

    peer: Call
    ours: Call
    floor: Call | None = None
    note: str = ""


class Case(NamedTuple):
    """``make`` takes the data folder and a factor for the size."""

    work: str
    peer: str
    target: float | None
    make: Callable[[Path, float], Calls]


def read_and_decode(path: str) -> Call:
    array, buffers = zarr.open_array(path, mode="r"), threading.local()
    files = [file for file in Path(path, "c").rglob("*") if file.is_file()]
    size = int(np.prod(array.chunks)) * array.dtype.itemsize

    def read(some: list[Path]) -> None:
        buffers.raw, buffers.plain = np.empty(2 * size, np.uint8), np.empty(size, np.uint8)
        for name in some:
            with name.open("rb", buffering=0) as file:
                length = file.readinto(buffers.raw)
            if array.compressors:
                Zstd().decode(buffers.raw[:length], buffers.plain)

    def read_all() -> None:
        with ThreadPoolExecutor(CPU_COUNT) as pool:
            list(pool.map(read, [files[start::CPU_COUNT] for start in range(CPU_COUNT)]))

    return read_all


def against_dask_mean(path: str, **options: object) -> Calls:
    return Calls(
        lambda: da.from_zarr(path).mean().compute(),
        lambda: dm.median_of_means(path, **options),
        read_and_decode(path),
    )


def main_store(folder: Path, size: float, *, zstd: bool = True) -> str:
    return column(folder, 2048 * size, 32 * size, zstd=zstd)


def cube(folder: Path, size: float) -> Calls:
    path = store(folder, (4096, max(int(256 * size), 1), 256), (64, 256, 256), dtype="f4")
    return Calls(
        lambda: xr.open_zarr(path, consolidated=False)["x"].mean("time").compute(),
        lambda: dm.median_of_means(path, "time"),
        read_and_decode(f"{path}/x"),
    )


def dask_array(array: da.Array) -> Calls:
    return Calls(lambda: array.mean().compute(), lambda: dm.median_of_means(array))


def eight_k(folder: Path, size: float) -> Calls:
    path, several = main_store(folder, size), [2**power for power in range(4, 12)]
    return Calls(
        lambda: dm.median_of_means(path, k=64), lambda: dm.median_of_means(path, k=several)
    )


def residual(points: np.ndarray, centres: np.ndarray) -> float:
    """How far the unit vectors to the points, on the first axis, are from cancelling."""
    arms = points - centres
    with np.errstate(invalid="ignore"):
        pull = np.mean(arms / np.linalg.norm(arms, axis=-1, keepdims=True), axis=0)
    return float(np.nanmedian(np.linalg.norm(pull, axis=-1)))


def points(n_points: int, n_coordinates: int) -> Calls:
    from geom_median.numpy import compute_geometric_median

    rows = cloud(n_points, n_coordinates)

    def peer() -> np.ndarray:
        return compute_geometric_median(rows).median

    theirs = residual(rows, peer())

    def ours() -> np.ndarray:
        return dm.geometric_median(rows, tolerance=min(theirs, 1e-10)).to_numpy()

    return Calls(peer, ours, note=f"residuals {theirs:.0e} and ours {residual(rows, ours()):.0e}")


def pixels(size: float, *, whole: bool) -> Calls:
    import geomad

    values = np.random.default_rng(0).gamma(4, 0.05, (max(int(256 * size), 1), 256, 6, 64))
    images = xr.DataArray(values.astype("f4"), dims=("y", "x", "band", "time"))
    by_time = images.transpose("time", ...).to_numpy().astype(float)

    def peer() -> np.ndarray:
        return geomad.nangeomedian_pcm(images.to_numpy(), eps=1e-7, num_threads=CPU_COUNT)

    def ours() -> np.ndarray:
        if not whole:
            return dm.geometric_median(images, dim="time", over="band", tolerance=1e-7).to_numpy()
        merge = dm.GeometricMedian(over="band", tolerance=1e-7)
        return dm.estimate(images, "time", k=64, merge=merge).estimate.to_numpy()

    note = f"residuals {residual(by_time, peer()):.0e} and ours {residual(by_time, ours()):.0e}"
    return Calls(peer, ours, note=note)


def on_a_cluster(folder: Path, size: float) -> Calls:
    client = two_workers(set_as_default=False)
    CLEANUPS.append(client.shutdown)

    def there(call: Call) -> Call:
        def run() -> None:
            with dask.config.set(scheduler=client):
                call()

        return run

    peer, ours, *_ = against_dask_mean(main_store(folder, size))
    return Calls(there(peer), there(ours))


def exact_median(_: Path, size: float) -> Calls:
    values = np.random.default_rng(0).pareto(4, int(2**27 * size))
    return Calls(lambda: np.median(values), lambda: dm.median(values))


def regression(_: Path, size: float) -> Calls:
    from statsmodels.base.distributed_estimation import (
        DistributedModel,
        _est_unregularized_naive,
        _join_naive,
    )

    random = np.random.default_rng(0)
    columns = random.normal(size=(int(4_000_000 * size), 10))
    target = columns.sum(axis=1) + random.standard_t(3, len(columns))
    model = DistributedModel(
        32, estimation_method=_est_unregularized_naive, join_method=_join_naive
    )
    return Calls(
        lambda: model.fit(
            zip(np.array_split(target, 32), np.array_split(columns, 32), strict=True)
        ),
        lambda: dm.estimate(
            (columns, target), estimator=dm.LinearRegression(intercept=False), k=32
        ),
    )


def first_result(folder: Path, _: float) -> Calls:
    def running(code: str) -> Call:
        return lambda: subprocess.run(
            [sys.executable, "-c", code, column(folder, 8, 1)], check=True
        )

    return Calls(
        running("import sys, dask.array as da; da.from_zarr(sys.argv[1]).mean().compute()"),
        running("import sys, dask_mom as dm; dm.median_of_means(sys.argv[1])"),
    )


CLEANUPS: list[Call] = []
DASK = "`da.from_zarr(p).mean()`"
CASES = {
    "zstd": Case(
        "2 GiB float64, zstd, 32 MiB chunks",
        DASK,
        0.6,
        lambda f, s: against_dask_mean(main_store(f, s)),
    ),
    "raw": Case(
        "the same, uncompressed",
        DASK,
        0.4,
        lambda f, s: against_dask_mean(main_store(f, s, zstd=False)),
    ),
    "small": Case(
        "512 MiB in 8,192 chunks",
        DASK,
        0.15,
        lambda f, s: against_dask_mean(column(f, 512 * s, 1 / 16)),
    ),
    "random": Case(
        'the zstd store, `partition="random"`',
        DASK,
        0.8,
        lambda f, s: against_dask_mean(main_store(f, s), partition="random"),
    ),
    "cube": Case("4096×256×256 float32 over time", 'xarray `.mean("time")`', 1.0, cube),
    "dask": Case(
        "the zstd store as a Dask array",
        "its `.mean()`",
        1.15,
        lambda f, s: dask_array(da.from_zarr(main_store(f, s))),
    ),
    "held": Case(
        "that Dask array, held in memory",
        "its `.mean()`",
        1.15,
        lambda f, s: dask_array(da.from_zarr(main_store(f, s)).persist()),
    ),
    "eight": Case("eight values of `k`", "one value", 1.2, eight_k),
    "tall": Case("geometric median, 10⁴×10", "`geom-median`", 0.1, lambda *_: points(10_000, 10)),
    "wide": Case("geometric median, 10³×10³", "`geom-median`", 1.0, lambda *_: points(1000, 1000)),
    "pixels": Case(
        "per pixel, 256×256 of 64×6", "`geomad`", 1.0, lambda _, s: pixels(s, whole=False)
    ),
    "pixels-whole": Case(
        "the same with intervals, flags and bounds",
        "`geomad`",
        1.0,
        lambda _, s: pixels(s, whole=True),
    ),
    "cluster": Case("the zstd store on two worker processes", DASK, None, on_a_cluster),
    "median": Case("`dm.median` of 1 GiB", "`np.median`", None, exact_median),
    "regression": Case("regression, 4·10⁶×10", "statsmodels' `DistributedModel`", None, regression),
    "start": Case("first result in a new process, 8 MiB", DASK, None, first_result),
}
