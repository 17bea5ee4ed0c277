"""What the time of a likelihood depends on, and which numbers of inducing points are on offer."""

from typing import NamedTuple

ALWAYS_EXACT = 1500
COUNTS = (50, 100, 200, 400, 800, 1600)
MOST_COST = 3e11


class Size(NamedTuple):
    rows: int
    columns: int
    inducing: int | None = None
    has_sites: bool = False

    @property
    def cost(self) -> float:
        """Roughly the floating-point operations of one draw's value and gradient."""
        n, d, m = self.rows, self.columns, self.inducing
        return (1 + self.has_sites) * (6 * n * m * (m + d) if m else n**2 * (n + 2 * d))


def candidates(rows: int, columns: int) -> list[int | None]:
    """What `model.inducing_points=auto` tries in turn. None, for exact, ends the list if it can.

    It takes the place of the first count that is no cheaper, given that it mostly runs in float32.
    """
    if rows <= ALWAYS_EXACT:
        return [None]
    found: list[int | None] = []
    for count in COUNTS:
        cost = Size(rows, columns, count).cost
        if cost >= Size(rows, columns).cost / 2:
            return [*found, None]
        if cost > MOST_COST and len(found) > 1:
            break
        found.append(count)
    return found
