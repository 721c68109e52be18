"""Time, tasks and memory of a call."""

import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import psutil
from dask.callbacks import Callback

if TYPE_CHECKING:
    from distributed import Client

Call = Callable[[], object]


def two_workers(**options: object) -> "Client":
    from distributed import Client

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return Client(n_workers=2, threads_per_worker=1, **loopback, **options)


def seconds(call: Call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def in_turn(calls: Sequence[Call], repeats: int) -> list[list[float]]:
    """The times of each call. Taking turns gives all of them the same machine."""
    rounds = [[seconds(call) for call in calls] for _ in range(repeats)]
    return [list(times) for times in zip(*rounds, strict=True)]


def median_ratio(ours: Sequence[float], theirs: Sequence[float]) -> float:
    return statistics.median(a / b for a, b in zip(ours, theirs, strict=True))


def count_tasks(call: Call) -> int:
    """The tasks that the local scheduler runs."""
    started = []
    with Callback(pretask=lambda *_: started.append(None)):
        call()
    return len(started)


@contextmanager
def peak_memory(processes: Sequence[psutil.Process]) -> Iterator[list[int]]:
    """The largest resident size of each process, sampled every 2 ms."""
    peaks, done = [0] * len(processes), threading.Event()

    def sample() -> None:
        while not done.wait(0.002):
            for index, process in enumerate(processes):
                try:
                    peaks[index] = max(peaks[index], process.memory_info().rss)
                except psutil.NoSuchProcess:
                    return

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield peaks
    finally:
        done.set()
        sampler.join()


def peak_of_new_process(arguments: Sequence[str]) -> int:
    """In bytes, with the interpreter and its imports."""
    with (
        subprocess.Popen([sys.executable, *arguments]) as child,
        peak_memory([psutil.Process(child.pid)]) as peaks,
    ):
        if child.wait():
            raise RuntimeError(f"{arguments} failed")
    return peaks[0]
