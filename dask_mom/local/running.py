"""How the jobs run: as one graph, or under watch when the fault options need that."""

import contextlib
import hashlib
import os
import tempfile
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import dask.config
import dask.threaded

from dask_mom import checks
from dask_mom.local.checkpoint import Checkpoint, describe_grid
from dask_mom.local.jobs import Jobs
from dask_mom.local.ledger import Ledger
from dask_mom.local.plan import Piece, Position
from dask_mom.local.scheduler import active_client, progress_bar
from dask_mom.local.tree import Estimates, reduce_pieces
from dask_mom.sources.source import ReadPolicy


@dataclass(frozen=True)
class Running:
    """The user's choices about faults, checked."""

    policy: ReadPolicy
    deadline: float | None
    checkpoint: Path | None
    compute: bool
    progress: bool | None

    @classmethod
    def checked(
        cls,
        on_error: Literal["raise", "skip"],
        absent: Literal["fill", "skip", "raise"] | None,
        timeout: float | None,
        checkpoint: str | os.PathLike[str] | None,
        compute: bool,
        progress: bool | None,
    ) -> Self:
        checks.one_of("on_error", on_error, ("raise", "skip"))
        checks.one_of("absent", absent, (None, "fill", "skip", "raise"))
        deadline = (
            None if timeout is None else time.monotonic() + checks.positive("timeout", timeout)
        )
        if not compute and not (timeout is None and checkpoint is None):
            raise ValueError("timeout and checkpoint act on a run, so they need compute=True.")
        if timeout is not None and active_client() is None:
            raise ValueError(
                "timeout needs a distributed client, because threads cannot be left behind. "
                "Start a distributed.Client first, or leave timeout out."
            )
        if not isinstance(checkpoint, str | os.PathLike | None) or "://" in str(checkpoint):
            raise ValueError(f"checkpoint must be the path of a folder; got {checkpoint!r}.")
        folder = None if checkpoint is None else Path(checkpoint).expanduser().absolute()
        return cls(ReadPolicy(on_error, absent), deadline, folder, compute, progress)


@contextlib.contextmanager
def estimates_of(
    work: Mapping[Hashable, Jobs], running: Running, facts: Mapping[str, str], *, watch: bool
) -> Iterator[dict[Hashable, Estimates]]:
    """Lazy local estimates of each variable, to be computed before the context ends.

    ``facts`` describe the settings to a checkpoint. ``watch`` asks for supervision in any case.
    """
    client = active_client()
    skipping = running.policy.on_error == "skip"
    can_watch = client is not None and running.compute
    if skipping and not can_watch and any(jobs.array is not None for jobs in work.values()):
        raise ValueError(
            'on_error="skip" cannot catch a failure inside a Dask array on this scheduler, or with '
            "compute=False. Pass the Zarr store itself, or compute under a distributed.Client."
        )
    if not (running.checkpoint or (can_watch and (watch or skipping or running.deadline))):
        yield {name: reduce_pieces(jobs, jobs.pieces()) for name, jobs in work.items()}
        return
    with contextlib.ExitStack() as stack:
        folder = running.checkpoint or _scratch_folder(stack)
        if running.checkpoint:
            Checkpoint(folder).claim({**facts, **_facts_of(work)})
        ledgers = {name: Ledger(jobs, _part(folder, name)) for name, jobs in work.items()}
        _close_jobs(list(ledgers.values()), running)
        # The pieces are on this machine, and the workers may be stuck or gone.
        stack.enter_context(dask.config.set(scheduler="threads"))
        yield {
            name: reduce_pieces(ledger.jobs, ledger.pieces()) for name, ledger in ledgers.items()
        }


def _close_jobs(ledgers: list[Ledger], running: Running) -> None:
    client = active_client()
    with progress_bar(sum(len(ledger.open) for ledger in ledgers), running.progress) as bar:
        if client is not None:
            from dask_mom.local.supervisor import Supervisor

            Supervisor(client, running.deadline, bar.update).run(ledgers)
        else:
            for ledger in ledgers:
                _close_on_threads(ledger, bar.update)
    for ledger in ledgers:
        ledger.refuse_too_many()


def _close_on_threads(ledger: Ledger, tick: Callable[[], object]) -> None:
    def close(piece: Piece, block_id: Position) -> None:
        ledger.close(block_id, piece)
        tick()

    graph, keys = ledger.graph(ledger.jobs.map(close, ledger.jobs.pieces()))
    dask.threaded.get(graph, list(keys))


def _scratch_folder(stack: contextlib.ExitStack) -> Path:
    parent = dask.config.get("temporary-directory", None)
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dask-mom-", dir=parent)))


def _part(folder: Path, name: Hashable) -> Checkpoint:
    """A variable's name may hold any character, so its folder is named by a digest."""
    part = folder / f"pieces-{hashlib.sha256(repr(name).encode()).hexdigest()[:12]}"
    part.mkdir(exist_ok=True)
    return Checkpoint(part)


def _facts_of(work: Mapping[Hashable, Jobs]) -> dict[str, str]:
    facts: dict[str, str] = {}
    for name, jobs in work.items():
        own = {
            **jobs.source.identify(),
            "dim": repr(jobs.plan.layout.of_rows(jobs.source.dims)),
            "number of groups": repr([partition.k for partition in jobs.plan.partitions]),
            "batching": f"{describe_grid(jobs.plan.blocks)} in {jobs.plan.jobs} jobs",
        }
        facts |= {key if name is None else f"{key} of {name!r}": fact for key, fact in own.items()}
    return facts
