"""The jobs of a plan as Dask tasks."""

import functools
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed
from dask.graph_manipulation import clone
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dask_mom.arrays import Values
from dask_mom.local.losses import Losses
from dask_mom.local.plan import Piece, Plan, Position
from dask_mom.local.slicing import slice_into
from dask_mom.local.summarising import SummarisingPlan
from dask_mom.sources.source import Block, Source


class Jobs:
    """A plan and the data it reads.

    Keys are unique to the instance: nothing large is hashed, and giving up a task here never
    touches another computation on the same cluster.
    """

    def __init__(self, source: Source, plan: Plan) -> None:
        self.source, self.plan = source, plan
        # A key of its own sends the plan to each worker once, not with every task.
        self.shared_plan: Delayed = delayed(plan, name=unique("plan"), traverse=False)
        self.array = (
            slice_into(source.data, plan.blocks) if isinstance(source.data, da.Array) else None
        )
        self.account = functools.partial(
            Losses.of, counts=plan.chunks.counts, key_format=source.key_format, policy=plan.policy
        )

    def pieces(self) -> da.Array:
        """An array with one block for each job, and a `Piece` in each block."""
        if self.array is None:
            return self.map(_read_job, self.shared_plan)
        if isinstance(self.plan, SummarisingPlan):
            return self.map(_summarise_block, self.shared_plan, self.array)
        name = unique("fit")
        jobs = list(np.ndindex(self.plan.jobs))
        # Where bundles share most blocks, Dask would keep the whole array until the last is done.
        n_reads = sum(len(self.plan.blocks_of(job)) for job in jobs)
        apart = n_reads > 2 * len(self.plan.blocks) or len(self.plan.partitions) > 1
        arrays: dict[int, da.Array] = {}
        tasks: dict[Any, Task] = {}
        for job in jobs:
            bundle = job[self.plan.layout.reduced[0]] if apart and self._reads_all(job) else -1
            if bundle not in arrays:
                arrays[bundle] = self.array if bundle < 0 else clone(self.array)
            tasks |= self._tasks((name, *job), job, arrays[bundle], frozenset())
        graph = self._graph(name, tasks, *arrays.values())
        return da.Array(graph, name, self._chunks, meta=self._meta)

    def map(self, function: Callable[..., object], *arguments: object) -> da.Array:
        """Call ``function(*arguments, block_id=job)`` for every job."""
        pieces: da.Array = da.map_blocks(
            function, *arguments, chunks=self._chunks, meta=self._meta, name=unique("local")
        )
        return pieces

    def single(self, job: Position, omit: frozenset[int]) -> Delayed:
        """One job by itself, without some of its chunks."""
        name = unique("retry")
        if self.array is None:
            one: Delayed = delayed(_read_job)(self.shared_plan, job, omit, dask_key_name=name)
            return one
        tasks = self._tasks((name, 0), job, self.array, omit)
        graph = self._graph(name, tasks, self.array)
        return Delayed((name, 0), graph, layer=name)

    def _graph(self, name: str, tasks: dict[Any, Task], *arrays: Any) -> HighLevelGraph:
        inputs: list[Any] = [self.shared_plan, *arrays]
        return HighLevelGraph.from_collections(name, tasks, inputs)

    def _reads_all(self, job: Position) -> bool:
        rows = self.plan.blocks.along(self.plan.layout.reduced)
        return 2 * len(self.plan.blocks_of(job)) > len(rows) > 1

    def _tasks(
        self, key: tuple[Any, ...], job: Position, array: da.Array, omit: frozenset[int]
    ) -> dict[Any, Task]:
        plan = TaskRef(self.shared_plan.key)
        tasks: dict[Any, Task] = {}
        for block in self.plan.blocks_of(job):
            if omit.isdisjoint(self.plan.chunks.chunks_in(self.plan.blocks.region(block)).tolist()):
                part: Any = (f"rows-{key[0]}", *job, *block)
                tasks[part] = Task(part, _extract, plan, TaskRef((array.name, *block)), job, block)
        return {**tasks, key: Task(key, _complete, plan, job, *map(TaskRef, tasks))}

    @property
    def _chunks(self) -> tuple[tuple[int, ...], ...]:
        return tuple((1,) * count for count in self.plan.jobs)

    @property
    def _meta(self) -> Any:
        return np.empty((0,) * len(self.plan.jobs), dtype=object)


def unique(step: str) -> str:
    return f"mom-{step}-{uuid.uuid4().hex}"


def _read_job(plan: Plan, block_id: Position, omit: frozenset[int] = frozenset()) -> Piece:
    return plan.run(block_id, omit)


def _summarise_block(plan: Plan, values: Values, block_id: Position) -> Piece:
    return plan.complete(block_id, [_extract(plan, values, block_id, block_id)])


def _extract(plan: Plan, values: Values, job: Position, block: Position) -> Any:
    region = plan.blocks.region(block)
    if values.shape != (promised := tuple(part.stop - part.start for part in region)):
        raise ValueError(
            f"Block {block} of the Dask array has shape {values.shape}, but its chunks promise "
            f"{promised}. Pass the right chunks= to the step that made it."
        )
    return plan.extract(job, region, Block(values, []))


def _complete(plan: Plan, job: Position, *extracts: Sequence[Any]) -> Piece:
    return plan.complete(job, extracts)
