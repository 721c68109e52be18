"""Telling one estimator from another across processes, for checkpoints."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Iterator
from numbers import Number
from types import CodeType, FunctionType

import numpy as np

from dask_mom.estimators.base import Estimator


def fingerprint(estimator: Estimator) -> str:
    """Its ``repr``, and a digest of any function of the user's that it holds.

    A pickle would not do: it names an imported function without its code, and records the file of
    one from a notebook, which changes with every kernel.
    """
    parts = [part for function in _functions(estimator) for part in _describe(function, set())]
    if not parts:
        return repr(estimator)
    return f"{estimator!r} (code {hashlib.sha256(repr(parts).encode()).hexdigest()[:12]})"


def _functions(holder: object) -> Iterator[object]:
    for value in vars(holder).values():
        if dataclasses.is_dataclass(value) and not callable(value):
            yield from _functions(value)
        elif callable(value) and not type(value).__module__.startswith("scipy."):
            yield value


def _describe(value: object, seen: set[int]) -> Iterator[object]:
    """Code and the constants it uses. Lists and dicts are left out: they often log the calls."""
    if isinstance(value, Number | str | bytes | None):
        yield value
    elif isinstance(value, np.ndarray):
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif id(value) not in seen:
        if isinstance(value, FunctionType):
            seen.add(id(value))
        for part in _parts(value):
            yield from _describe(part, seen)


def _parts(value: object) -> list[object]:
    match value:
        case tuple():
            return list(value)
        case CodeType():
            return [value.co_code, value.co_names, value.co_consts]
        case functools.partial():
            return [value.func, value.args, *value.keywords.items()]
        case FunctionType():
            used = inspect.getclosurevars(value)
            own = [
                (name, other)
                for name, other in sorted({**used.globals, **used.nonlocals}.items())
                if not isinstance(other, FunctionType) or other.__module__ == value.__module__
            ]
            return [value.__code__, value.__defaults__, *(value.__kwdefaults__ or {}).items(), *own]
        case _ if callable(value) and not inspect.isclass(value):
            state = sorted(getattr(getattr(value, "__self__", value), "__dict__", {}).items())
            return [item for item in state if not callable(item[1])]
    return []
