"""How many groups ``k="auto"`` makes."""

import math

# At these k the median's 95% interval just misses a rank, and is a tenth wider than at k + 1.
_WIDE_INTERVAL = (22, 27)


def auto_range(n_rows: int) -> tuple[int, int]:
    """The fewest and the most groups for this many rows. Too few tolerate no damage."""
    fewest = min(32, max(6, math.ceil(math.cbrt(n_rows) - 1e-9)))
    if fewest in _WIDE_INTERVAL:
        fewest += 1
    most = max(32, _safe_from_bias(n_rows))
    return min(fewest, n_rows), min(most, n_rows)


def auto_dealt(n_rows: int) -> int:
    """Dealt groups owe nothing to the chunks, so neither does their number."""
    fewest, _ = auto_range(n_rows)
    return max(fewest, _safe_from_bias(n_rows))


def _safe_from_bias(n_rows: int) -> int:
    """Well under k = √N, which already biases the median of skewed data."""
    return math.isqrt(n_rows) // 5
