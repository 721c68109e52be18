"""Running jobs on a cluster one by one, to outlive bad chunks, dying workers and stragglers."""

import contextlib
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed
from distributed import Client, Future, KilledWorker, as_completed

from dask_mom.errors import ChunkError
from dask_mom.local.ledger import Ledger
from dask_mom.local.plan import Piece, Plan, Position
from dask_mom.sources.chunks import describe
from dask_mom.sources.source import Fault, Status

_KILLER = "it killed every worker that touched it"


class _OutOfTimeError(Exception):
    """The deadline has passed. A task's own `TimeoutError` must not be taken for this."""


class Supervisor:
    """Fetches each piece as it arrives, since a finished result dies with its worker."""

    def __init__(self, client: Client, deadline: float | None, tick: Callable[[], object]) -> None:
        self.client, self.deadline, self.tick = client, deadline, tick
        self._culprits: dict[Ledger, dict[int, Fault]] = {}

    def run(self, ledgers: Sequence[Ledger]) -> None:
        """Close all open jobs, or as many as there is time for."""
        with contextlib.suppress(_OutOfTimeError):
            for ledger, job in self._run_together(ledgers):
                ledger.close(job, self._rescue(ledger, job))
                ledger.refuse_too_many()
                self.tick()

    def _run_together(self, ledgers: Sequence[Ledger]) -> list[tuple[Ledger, Position]]:
        """Run every open job; return those that failed."""
        waiting: dict[Future[Any], tuple[Ledger, Position]] = {}
        failed = []
        try:
            for ledger in ledgers:
                graph, jobs = ledger.graph(ledger.jobs.pieces())
                futures = self.client.get(graph, list(jobs), sync=False)
                waiting |= {f: (ledger, job) for f, job in zip(futures, jobs.values(), strict=True)}
                threading.Thread(target=_compile_fold, args=[ledger.jobs.plan], daemon=True).start()
            arrivals = as_completed(waiting, with_results=True, raise_errors=False)
            while waiting:
                future, outcome = self._next(arrivals)
                ledger, job = waiting.pop(future)
                if future.status == "finished" or isinstance(outcome, Piece):
                    ledger.close(job, outcome)
                    self.tick()
                elif _may_be_a_chunk(error := _error(outcome), ledger):
                    failed.append((ledger, job))
                else:
                    raise error
                future.release()
        finally:
            for future in waiting:
                future.release()
        return failed

    def _next(self, arrivals: as_completed) -> tuple[Future[Any], Any]:
        while not arrivals.has_ready():
            self._check_deadline()
            time.sleep(0.005)
        self._check_deadline()
        arrival: tuple[Future[Any], Any] = next(arrivals)
        return arrival

    def _rescue(self, ledger: Ledger, job: Position) -> Piece:
        """Run a failed job alone, since it may only have shared a worker with a killer.

        If it fails again, find the chunks to blame and run it without them.
        """
        chunks = ledger.jobs.plan.chunks_of(job)
        culprits = self._culprits.setdefault(ledger, {})
        searched = False
        while True:
            omit = frozenset(culprits.keys() & chunks)
            faults = [culprits[chunk] for chunk in omit]
            if not (suspects := [chunk for chunk in chunks if chunk not in omit]):
                return Piece.lost(faults)
            outcome = self._attempt(ledger.jobs.single(job, omit))
            if isinstance(outcome, Piece):
                return outcome._replace(faults=outcome.faults + faults)
            if not _may_be_a_chunk(outcome, ledger):
                raise outcome
            if isinstance(outcome, KilledWorker):
                found = self._find_killers(ledger, job, chunks, suspects)
            else:
                found = self._find_unreadable(ledger, suspects)
            if not found and searched:
                raise outcome  # no chunk is to blame, so the estimator is
            searched = True
            culprits |= {fault.chunk: _permitted(fault, ledger) for fault in found}

    def _find_killers(
        self, ledger: Ledger, job: Position, chunks: list[int], suspects: list[int]
    ) -> list[Fault]:
        """Search by halves among chunks that together kill their worker."""
        if len(suspects) == 1:
            return [Fault(suspects[0], Status.KILLED, _KILLER)]
        found = []
        for half in (suspects[: len(suspects) // 2], suspects[len(suspects) // 2 :]):
            outcome = self._attempt(ledger.jobs.single(job, frozenset(chunks) - frozenset(half)))
            if isinstance(outcome, KilledWorker):
                found += self._find_killers(ledger, job, chunks, half)
        return found

    def _find_unreadable(self, ledger: Ledger, suspects: list[int]) -> list[Fault]:
        """Compute chunks of a Dask array with no estimator behind them."""
        source, found = ledger.jobs.source, []
        for chunk in suspects:
            block = source.data.blocks[source.grid.position(chunk)]  # type: ignore[union-attr]
            outcome = self._attempt(delayed(len, pure=False)(block))
            if isinstance(outcome, Exception):
                found.append(Fault(chunk, Status.UNREADABLE, describe(outcome)))
        return found

    def _attempt(self, task: Delayed) -> Any:
        """The result of a task, or its error."""
        future = self.client.compute(task)
        try:
            _, outcome = self._next(as_completed([future], with_results=True, raise_errors=False))
            return outcome if future.status == "finished" else _error(outcome)
        finally:
            future.release()

    def _check_deadline(self) -> None:
        if self.deadline is not None and time.monotonic() >= self.deadline:
            raise _OutOfTimeError


def _error(outcome: Any) -> BaseException:
    if isinstance(outcome, BaseException):
        return outcome
    _, error, traceback = outcome
    with_traceback: BaseException = error.with_traceback(traceback)
    return with_traceback


def _may_be_a_chunk(error: BaseException, ledger: Ledger) -> bool:
    """A reader judges its own failures, so what escapes a task there is a fault in the code."""
    plan = ledger.jobs.plan
    upstream = plan.reader is None and plan.policy.on_error == "skip"
    return isinstance(error, KilledWorker) or (upstream and isinstance(error, Exception))


def _permitted(fault: Fault, ledger: Ledger) -> Fault:
    source = ledger.jobs.source
    if ledger.jobs.plan.policy.on_error == "raise":
        key = source.key_format.format(*source.grid.position(fault.chunk))
        raise ChunkError(
            f"Chunk {key} cannot be read: {fault.cause}. "
            'Pass on_error="skip" to leave its rows out.'
        )
    return fault


def _compile_fold(plan: Plan) -> None:
    """Compile while we wait, so that a timeout is not followed by that."""
    if plan.fold is not None:
        nothing = np.zeros((0, plan.width, 1))
        plan.fold(nothing, np.zeros(0, np.int64), nothing)
