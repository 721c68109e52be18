"""Running jobs on a cluster under watch, to outlive bad chunks, dying workers and stragglers."""

import contextlib
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import numpy as np
from distributed import Client, KilledWorker

from dask_mom.local.flights import Flights, OutOfTimeError
from dask_mom.local.inquest import Inquest
from dask_mom.local.ledger import Ledger
from dask_mom.local.plan import Piece, Plan, Position
from dask_mom.sources.chunks import describe
from dask_mom.sources.source import Fault, Status

# Of the tasks of a user's Dask array, whose errors may pass.
_RETRIES = 2
# How often a job may fail although all its chunks can be read. Then the estimator is at fault.
_MOST_UNEXPLAINED = 2
# With this many jobs killed, and more than have finished, going on would only kill more workers.
_MANY_KILLED = 3


def supervise(
    client: Client, ledgers: Sequence[Ledger], deadline: float | None, tick: Callable[[int], object]
) -> None:
    """Close all open jobs, or as many as there is time for.

    In each round all open jobs run together, and then those that died with a worker run alone.
    """
    flights = Flights(client, deadline)
    watches = [_Watch(ledger, flights, tick) for ledger in ledgers]
    for ledger in ledgers:
        threading.Thread(target=_compile_fold, args=[ledger.jobs.plan], daemon=True).start()
    with contextlib.suppress(OutOfTimeError), contextlib.ExitStack() as stack:
        stack.callback(flights.abandon)
        while any(ledger.open for ledger in ledgers):
            for watch in watches:
                watch.start_round()
            while flights and not any(watch.is_massacre for watch in watches):
                flights.receive()
                tick(0)
                for watch in watches:
                    watch.follow_up_errors()
            flights.abandon()
            for watch in watches:
                watch.follow_up_deaths()


class _Watch:
    """Decides what follows from each outcome of the jobs of one ledger."""

    def __init__(self, ledger: Ledger, flights: Flights, tick: Callable[[int], object]) -> None:
        self.ledger, self.flights, self.tick = ledger, flights, tick
        self.inquest = Inquest(ledger, flights)
        plan = ledger.jobs.plan
        # A reader judges its own failures, so what escapes a task there is a fault in the code.
        self._blames_blocks = plan.reader is None and plan.policy.on_error == "skip"
        self._retries = _RETRIES if self._blames_blocks else 0
        self._unexplained: Counter[Position] = Counter()
        self._forget_round()

    def _forget_round(self) -> None:
        self._n_finished = 0
        self._killed: dict[Any, Position] = {}  # one job for each task that Dask blamed
        self._erred: dict[Position, BaseException] = {}
        self._probed: dict[Position, tuple[BaseException, list[int]]] = {}
        self._n_probes = 0

    @property
    def is_massacre(self) -> bool:
        return len(self._killed) >= max(_MANY_KILLED, self._n_finished + 1)

    def start_round(self) -> None:
        self._forget_round()
        ledger = self.ledger
        tainted = {job for job in ledger.open if ledger.culprits_of(job)}
        if whole := sorted(ledger.open - tainted):
            graph, keys = ledger.jobs.graph(ledger.jobs.pieces(), whole)
            receivers = {key: partial(self._receive, job) for key, job in keys.items()}
            self.flights.launch(graph, receivers, retries=self._retries)
        self._run_without_culprits(sorted(tainted))

    def follow_up_errors(self) -> None:
        """Compute the blocks of failed jobs with no estimator behind them, many at a time."""
        if self._n_probes:
            return
        probed, self._probed = self._probed, {}
        for job, (error, suspects) in probed.items():
            self._unexplained[job] += self.ledger.sound_chunks(job) == suspects
            if self._unexplained[job] > _MOST_UNEXPLAINED:
                raise error
        self._run_without_culprits(probed)
        erred, self._erred = self._erred, {}
        self._probed = {job: (e, self.ledger.sound_chunks(job)) for job, e in erred.items()}
        chunks = {chunk for _, suspects in self._probed.values() for chunk in suspects}
        if chunks:
            graph, keys = self.ledger.jobs.probes(sorted(chunks))
            receivers = {key: partial(self._receive_probe, chunk) for key, chunk in keys.items()}
            self._n_probes = len(receivers)
            self.flights.launch(graph, receivers, priority=1)
        elif self._probed:
            self.follow_up_errors()

    def follow_up_deaths(self) -> None:
        """Jobs that died of a task they share stay open, for the next round, but for one."""
        if not self._killed:
            return
        skipping = self.ledger.jobs.plan.policy.on_error == "skip"
        while skipping and self.inquest.nothing_works and self.ledger.open:
            self._settle(self.inquest.any_open_job())
        for job in self._killed.values():
            if job in self.ledger.open:
                self._settle(job)

    def _settle(self, job: Position) -> None:
        # An error that kills nobody leaves the job open, and the next round looks into it.
        if isinstance(outcome := self.inquest.settle(job), Piece):
            self._close(job, outcome)
        else:
            self._raise_unless_from_a_block(outcome)

    def _receive(self, job: Position, outcome: Any) -> None:
        if isinstance(outcome, Piece):
            self._n_finished += 1
            self._close(job, outcome)
        elif isinstance(outcome, KilledWorker):
            self.inquest.note(outcome)
            self._killed.setdefault(outcome.task, job)
        else:
            self._raise_unless_from_a_block(outcome)
            self._erred[job] = outcome

    def _receive_probe(self, chunk: int, outcome: Any) -> None:
        self._n_probes -= 1
        if isinstance(outcome, KilledWorker):
            self.inquest.note(outcome)
            for job in [job for job, (_, suspects) in self._probed.items() if chunk in suspects]:
                del self._probed[job]
                self._killed.setdefault(outcome.task, job)
        elif outcome is not None:
            self._raise_unless_from_a_block(outcome)
            self.ledger.blame(Fault(chunk, Status.UNREADABLE, describe(outcome)))

    def _run_without_culprits(self, jobs: Iterable[Position]) -> None:
        graph: dict[Any, Any] = {}
        receivers = {}
        for job in jobs:
            if self.ledger.sound_chunks(job):
                tasks, key = self.ledger.jobs.single(job, self.ledger.culprits_of(job))
                graph |= tasks
                receivers[key] = partial(self._receive, job)
            else:
                self._close(job, Piece.lost([]))
        if receivers:
            self.flights.launch(graph, receivers, retries=self._retries)

    def _close(self, job: Position, piece: Piece) -> None:
        self.ledger.close(job, piece)
        self.tick(1)

    def _raise_unless_from_a_block(self, error: BaseException) -> None:
        ours = isinstance(error, CancelledError | MemoryError) or not isinstance(error, Exception)
        if ours or not self._blames_blocks:
            raise error


def _compile_fold(plan: Plan) -> None:
    """Compile while we wait, so that a timeout is not followed by that."""
    if plan.fold is not None:
        nothing = np.zeros((0, plan.width, 1))
        plan.fold(nothing, np.zeros(0, np.int64), nothing)
