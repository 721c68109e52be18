"""Silence the warnings of one thread.

`warnings.catch_warnings` swaps the filters of the whole process, so tasks that overlap restore
each other's. Here one filter stays in place, and matches only in a thread that has asked for it.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

_silenced = ContextVar("silenced", default=False)
_installing = threading.Lock()


class _MatchesWhileSilenced(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _silenced.get()


class SilencedWarning(Warning, metaclass=_MatchesWhileSilenced):
    """As the category of a filter: every warning inside `quiet`, and none outside."""


@contextmanager
def quiet() -> Iterator[None]:
    with _installing:
        if not warnings.filters or warnings.filters[0][2] is not SilencedWarning:
            warnings.simplefilter("ignore", SilencedWarning)
    token = _silenced.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _silenced.reset(token)
