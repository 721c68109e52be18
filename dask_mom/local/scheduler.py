"""Computing on whichever scheduler is active, with progress for long runs."""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TextIO

import dask.base
import dask.config
from dask.callbacks import Callback
from dask.delayed import Delayed
from tqdm import tqdm

if TYPE_CHECKING:
    from distributed import Client

# Short runs stay quiet.
_QUIET_SECONDS = 2.0
_POLL_SECONDS = 0.25
_UNDONE = ("waiting", "queued", "no-worker", "processing")

# Dask's own setting is shared by all threads, and would redirect their computations too.
_FINISHING_HERE = ContextVar("finishing_here", default=False)


@contextlib.contextmanager
def finishing_here() -> Iterator[None]:
    """The jobs are done and their pieces are on this machine, so `compute` stays here too."""
    token = _FINISHING_HERE.set(True)
    try:
        yield
    finally:
        _FINISHING_HERE.reset(token)


def scheduler_override() -> str | None:
    """What to pass to Dask as ``scheduler``. After a timeout the workers may be stuck or gone."""
    return "threads" if _FINISHING_HERE.get() and active_client() is not None else None


def active_client() -> "Client | None":
    """The distributed client that a plain ``compute()`` would use."""
    if "distributed" not in sys.modules and "distributed" not in str(
        dask.config.get("scheduler", "")
    ):
        return None
    from distributed import Client

    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def compute(*collections: Any, progress: bool | None) -> tuple[Any, ...]:
    lazy, rebuild = dask.base.unpack_collections(*collections)
    if not lazy:
        return collections
    # Dask 2026.11 returns (array, delayed, array) as (array, array, delayed), so never mix them.
    order = sorted(range(len(lazy)), key=lambda index: isinstance(lazy[index], Delayed))
    lazy = [lazy[index] for index in order]
    scheduler = scheduler_override()
    if progress and _FINISHING_HERE.get():
        progress = None  # the jobs had their bar, and what is left is seldom long
    with progress_bar(None, progress) as bar:
        if bar.disable:
            results = dask.base.compute(*lazy, scheduler=scheduler)
        elif scheduler is None and (client := active_client()) is not None:
            results = _compute_on_cluster(client, lazy, bar)
        else:
            results = dask.base.compute(*lazy, scheduler=scheduler, callbacks=callbacks_for(bar))
    by_index = dict(zip(order, results, strict=True))
    return tuple(rebuild([by_index[index] for index in sorted(order)]))


def progress_bar(total: int | None, progress: bool | None) -> "tqdm[Any]":
    """None shows a bar only to someone who is watching a long run."""
    in_jupyter = "ipykernel" in sys.modules
    stream: TextIO = sys.stdout if in_jupyter else sys.stderr
    watched = in_jupyter or (stream is not None and stream.isatty())
    return tqdm(
        total=total,
        desc="dask_mom",
        unit="task",
        file=stream,
        disable=not (watched if progress is None else progress),
        # The least delay keeps the bar from being drawn before its total is known.
        delay=1e-9 if progress else _QUIET_SECONDS,
        miniters=0,  # the clock runs on while no task ends
        leave=bool(progress),
    )


def callbacks_for(bar: "tqdm[Any]") -> list[Any]:
    """For one call of a local scheduler: registered callbacks would count other threads' tasks."""

    def start(_graph: object, state: dict[str, Any]) -> None:
        bar.total = len(state["ready"]) + len(state["waiting"])

    return [*Callback.active, (None, start, None, lambda *_: bar.update(), None)]


def _compute_on_cluster(client: "Client", lazy: list[Any], bar: "tqdm[Any]") -> Any:
    import distributed

    with distributed.span("dask_mom") as span:
        futures = client.compute(lazy)
    try:
        while True:
            awaited = next((future for future in futures if not future.done()), futures[0])
            with contextlib.suppress(TimeoutError):
                awaited.exception(timeout=_POLL_SECONDS)
            n_done, bar.total = client.run_on_scheduler(_count_tasks, span)
            bar.update(n_done - bar.n)
            if all(f.done() for f in futures) or any(f.status == "error" for f in futures):
                return client.gather(futures)
    finally:
        for future in futures:
            future.release()


def _count_tasks(span: str, dask_scheduler: Any) -> tuple[int, int]:
    """How many tasks of a span are done, and how many it has."""
    found = dask_scheduler.extensions["spans"].spans.get(span)
    states = {} if found is None else found.states
    total = sum(states.values())
    return total - sum(states.get(state, 0) for state in _UNDONE), total
