"""Small steps that several estimators share."""

import copy
import re
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dask_mom.arrays import Floats
from dask_mom.estimators.base import Context, Estimator, Fits

AnyEstimator = TypeVar("AnyEstimator", bound=Estimator)


def with_state(estimator: AnyEstimator, **state: object) -> AnyEstimator:
    """A copy of a frozen estimator, with fields set that its constructor does not offer."""
    changed = copy.copy(estimator)
    vars(changed).update(state)
    return changed


def refuse_pair(estimator: Estimator, context: Context) -> None:
    if context.form == "pair":
        raise ValueError(
            f"estimator={estimator!r} works on one variable at a time, but data is a pair (X, y). "
            "Pass X or y alone, or use dm.LinearRegression(), dm.LogisticRegression() or a "
            "function f(X, y)."
        )


def fits_of(estimate: Floats, n_obs: ArrayLike, sigma: ArrayLike) -> Fits:
    """Fits with no third moment. ``n_obs`` lacks the axis of the parameters."""
    counts = np.empty_like(estimate)
    counts[...] = np.asarray(n_obs)[..., None]
    known = np.isfinite(estimate) & np.isfinite(sigma)
    return Fits(estimate, counts, np.where(known, sigma, np.nan), np.full_like(estimate, np.nan))


def function_name(function: Callable[..., object]) -> str:
    """What to call a user's function, the same in every process."""
    return getattr(function, "__name__", None) or re.sub(r" at 0x[0-9a-fA-F]+", "", repr(function))


def parameter_names(keys: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Keys as labels that a file can store: all numbers, or else all strings."""
    names = [key.item() if isinstance(key, np.number) else key for key in keys]
    if not all(isinstance(name, int | float) for name in names):
        names = [str(name) for name in names]
    if len(set(names)) < len(names):
        raise ValueError(f"Each parameter needs a name of its own; got {names}. Rename them.")
    return tuple(names)
