"""Keeping track of the jobs of a run that may lose some, or be cut short."""

from collections.abc import Iterable
from typing import Any

import dask.array as da
import dask.base
import numpy as np

from dask_mom.errors import CheckpointError, ChunkError
from dask_mom.local.checkpoint import Checkpoint
from dask_mom.local.jobs import Jobs
from dask_mom.local.losses import BROKEN
from dask_mom.local.plan import Piece, Position
from dask_mom.sources.source import Fault, Status


class Ledger:
    """Which jobs are still open. The pieces of the others are in a checkpoint."""

    def __init__(self, jobs: Jobs, checkpoint: Checkpoint) -> None:
        self.jobs, self.checkpoint = jobs, checkpoint
        self.open: set[Position] = set()
        self._broken: dict[Position, list[Fault]] = {}
        for job in np.ndindex(jobs.plan.jobs):
            piece = checkpoint.load(job)
            if piece is None or (_broken(piece.faults) and jobs.plan.policy.on_error == "raise"):
                self.open.add(job)
            elif broken := _broken(piece.faults):
                self._broken[job] = broken

    def graph(self, pieces: da.Array) -> tuple[dict[Any, Any], dict[Any, Position]]:
        """The tasks behind an array of pieces, and the key of each open job."""
        (optimised,) = dask.base.optimize(pieces)
        keys = {(optimised.name, *job): job for job in sorted(self.open)}
        return dict(optimised.__dask_graph__()), keys

    def close(self, job: Position, piece: Piece) -> None:
        self.checkpoint.save(job, piece)
        self.open.discard(job)
        if broken := _broken(piece.faults):
            self._broken[job] = broken

    def refuse_too_many(self) -> None:
        """Raise if half the chunks broke. It looks like an outage, so a rerun tries them again."""
        faults = [fault for faults in self._broken.values() for fault in faults]
        try:
            self.jobs.account(faults)
        except ChunkError:
            for job in self._broken:
                self.checkpoint.forget(job)
            raise

    def pieces(self) -> da.Array:
        """What has arrived, to go up the same tree as in any other run."""
        return self.jobs.map(self._piece)

    def _piece(self, block_id: Position) -> Piece:
        if block_id in self.open:
            chunks = self.jobs.plan.chunks_of(block_id)
            return Piece.lost([Fault(c, Status.LATE, "not done at the timeout") for c in chunks])
        if (piece := self.checkpoint.load(block_id)) is None:
            raise CheckpointError(
                f"The checkpoint {self.checkpoint.folder} lost a file. Run again."
            )
        return piece


def _broken(faults: Iterable[Fault]) -> list[Fault]:
    return [fault for fault in faults if fault.status in BROKEN]
