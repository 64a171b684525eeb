"""Array helpers."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

BLOCK_VALUES = 2_000_000


def blocks(n_rows: int, values_per_row: int) -> Iterator[slice]:
    """Consecutive slices of rows, each small enough that its temporaries stay cheap."""
    step = max(1, BLOCK_VALUES // max(1, values_per_row))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))
