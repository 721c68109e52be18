"""How many groups ``k="auto"`` makes."""

import math

# At these k the median's 95% interval just misses a rank, and is a tenth wider than at k + 1.
_WIDE_INTERVAL = (22, 27)


def auto_range(n_rows: int) -> tuple[int, int]:
    """The fewest and the most groups for this many rows.

    Too few groups tolerate no damage, and k = √N already biases the median of skewed data.
    """
    fewest = min(32, max(6, math.ceil(math.cbrt(n_rows) - 1e-9)))
    if fewest in _WIDE_INTERVAL:
        fewest += 1
    most = max(32, math.isqrt(n_rows) // 5)
    return min(fewest, n_rows), min(most, n_rows)
