"""Computing on whichever scheduler is active, with progress for long runs."""

import contextlib
import sys
from typing import TYPE_CHECKING, Any, TextIO

import dask.base
import dask.config
from tqdm import tqdm
from tqdm.dask import TqdmCallback

if TYPE_CHECKING:
    from distributed import Client

# Short runs stay quiet.
_QUIET_SECONDS = 2.0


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
    style = _style(progress)
    if style["disable"]:
        return tuple(dask.base.compute(*collections))
    if active_client() is None:
        with TqdmCallback(tqdm_class=tqdm, **style):
            return tuple(dask.base.compute(*collections))
    import distributed

    lazy, rebuild = dask.base.unpack_collections(*collections)
    client = distributed.get_client()
    futures = client.compute(lazy)
    try:
        distributed.wait(futures, timeout=style["delay"])
    except TimeoutError:
        with contextlib.redirect_stdout(style["file"]):
            distributed.progress(futures, notebook=False)
    return tuple(rebuild(client.gather(futures)))


def progress_bar(total: int, progress: bool | None) -> "tqdm[Any]":
    return tqdm(total=total, **_style(progress))


def _style(progress: bool | None) -> dict[str, Any]:
    """None shows a bar only to someone who is watching a long run."""
    in_jupyter = "ipykernel" in sys.modules
    stream: TextIO = sys.stdout if in_jupyter else sys.stderr
    watched = in_jupyter or (stream is not None and stream.isatty())
    return {
        "desc": "dask_mom",
        "unit": "task",
        "file": stream,
        "disable": not (watched if progress is None else progress),
        "delay": 0 if progress else _QUIET_SECONDS,
        "leave": bool(progress),
    }
