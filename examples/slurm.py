"""Estimate the mean of a Zarr store on a Slurm or PBS cluster, and resume after a walltime.

    python slurm.py readings.zarr result.zarr --dim time --interface ib0 --jobs 20

Run the same command again to resume. Everything listens on 127.0.0.1 until ``--interface`` names
the network that the nodes share. Dask has no login, so choose one that outsiders cannot reach.
"""

import argparse
import re
import shlex
import signal
import sys
import tempfile
from pathlib import Path

from dask_jobqueue import JobQueueCluster, PBSCluster, SLURMCluster
from distributed import Client

import dask_mom as dm

# For PBS only the class changes: it turns the same options into #PBS lines.
CLUSTERS = {"slurm": SLURMCluster, "pbs": PBSCluster}
LOOPBACK = "127.0.0.1"


def word(text: str) -> str:
    """A name for the header of a job script, where Slurm and PBS differ on how to quote."""
    if not re.fullmatch(r"[\w./][\w./@:,+=-]*", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} goes into the job script, so it may hold only letters, digits and ./@:,+=_-"
        )
    return text


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1; got {text}")
    return int(text)


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("store", help="the input, at the same path on every node")
    add("output", type=Path, help="a new Zarr store for the result")
    add("--dim", action="append", help="a dimension to reduce (default: all)")
    add("--variable", help="which array of the store")
    add("--on-error", choices=["raise", "skip"], default="raise")
    add("--checkpoint", type=Path, help="default: OUTPUT.checkpoint")
    add("--system", choices=CLUSTERS, default="slurm")
    add("--interface", type=word, help="the network between the nodes, such as ib0")
    add("--queue", type=word)
    add("--account", type=word)
    add("--jobs", type=positive, default=4, help="the most jobs at a time (default: 4)")
    add("--cores", type=positive, default=8, help="of one job (default: 8)")
    add("--memory", type=word, default="16GiB", help="of one job (default: 16GiB)")
    add("--minutes", type=positive, default=60, help="the walltime of one job (default: 60)")
    add("--logs", type=word, default="dask-logs", help="a folder (default: dask-logs)")
    add("--scratch", help="a folder on each node's own disk")
    add("--dry-run", action="store_true", help="print the job script and stop")
    options = parser.parse_args(arguments)
    if options.output.exists():
        parser.error(f"{options.output} exists already")
    return options


def make_cluster(options: argparse.Namespace) -> JobQueueCluster:
    # Workers retire before the walltime, each at its own moment, and fresh jobs replace them.
    seconds = 60 * options.minutes
    worker = [
        "--lifetime",
        f"{seconds * 0.85:.0f}s",
        "--lifetime-stagger",
        f"{seconds * 0.05:.0f}s",
    ]
    dashboard = f"{LOOPBACK}:0"
    worker += ["--dashboard-address", dashboard]
    if options.interface:
        worker += ["--interface", options.interface]
        scheduler = {"interface": options.interface}
    else:
        worker += ["--host", LOOPBACK]
        scheduler = {"host": LOOPBACK}
    return CLUSTERS[options.system](
        cores=options.cores,
        processes=1,  # the kernels release the GIL, so threads are enough
        memory=options.memory,
        walltime=f"{options.minutes // 60:02}:{options.minutes % 60:02}:00",
        queue=options.queue,
        account=options.account,
        log_directory=options.logs,
        # dask-jobqueue pastes these into a shell command as they are.
        python=shlex.quote(sys.executable),
        local_directory=options.scratch and shlex.quote(options.scratch),
        worker_extra_args=worker,
        job_script_prologue=["export OMP_NUM_THREADS=1"],
        scheduler_options={**scheduler, "dashboard_address": dashboard},
    )


def run(options: argparse.Namespace) -> None:
    """Estimate on the active client, and write a result that is either whole or not there."""
    result = dm.median_of_means(
        options.store,
        options.dim,
        variable=options.variable,
        on_error=options.on_error,
        checkpoint=options.checkpoint or f"{options.output}.checkpoint",
        progress=True,
    )
    with tempfile.TemporaryDirectory(dir=options.output.parent) as unfinished:
        result.to_zarr(Path(unfinished, "result"), consolidated=False)
        Path(unfinished, "result").rename(options.output)
    print(result)


def main() -> None:
    # Importing dask-jobqueue makes Ctrl-C exit with status 0, as if the run were complete.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    options = parse()
    with make_cluster(options) as cluster:
        if options.dry_run:
            print(cluster.job_script())
            return
        # Unlike scale(), this also replaces the jobs that end.
        cluster.adapt(minimum_jobs=1, maximum_jobs=options.jobs)
        with Client(cluster):
            run(options)


if __name__ == "__main__":
    main()
