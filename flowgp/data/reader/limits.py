"""Size limits for reading a table. Each is checked before the work that it bounds."""

from flowgp.errors import FlowGPError

MAX_BYTES = 500_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 50_000
MAX_CELLS = 50_000_000


def check(*, size: int = 0, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    for found, limit, unit in (
        (size, MAX_BYTES, "bytes, once unpacked"),
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (max(cells, rows * columns), MAX_CELLS, "cells"),
    ):
        if found > limit:
            raise FlowGPError(f"The table is too large: the limit is {limit:,} {unit}.")
