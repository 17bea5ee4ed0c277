"""The cost of a likelihood, and the numbers of inducing points that `auto` chooses from."""

from typing import NamedTuple

ALWAYS_EXACT = 1500
"""Up to this many rows, `model.inducing_points=auto` fits exactly."""
INDUCING_POINTS = (50, 100, 200, 400, 800, 1600)
MOST_COST = 3e11
"""The highest `Size.cost` that `auto` tries, once it has two candidates."""


class Size(NamedTuple):
    """The dimensions that set a likelihood's cost. `inducing` is None for an exact solver."""

    rows: int
    columns: int
    inducing: int | None = None
    has_sites: bool = False
    """Whether the likelihood is not Gaussian, and so is approximated by `sites`."""

    @property
    def cost(self) -> float:
        """Roughly the floating-point operations of one draw's value and gradient."""
        n, d, m = self.rows, self.columns, self.inducing
        return (1 + self.has_sites) * (6 * n * m * (m + d) if m else n**2 * (n + 2 * d))

    @property
    def is_large(self) -> bool:
        """Whether the work after training takes more than seconds, so that a stop skips it."""
        return self.cost > 1e9


def candidates(rows: int, columns: int) -> list[int | None]:
    """The numbers of inducing points that `model.inducing_points=auto` tries, in rising order.

    None stands for an exact fit, and ends the list at the first number that is no cheaper. An exact
    fit counts at half its cost, since it mostly runs in float32.
    """
    if rows <= ALWAYS_EXACT:
        return [None]
    found: list[int | None] = []
    for count in INDUCING_POINTS:
        cost = Size(rows, columns, count).cost
        if cost >= Size(rows, columns).cost / 2:
            return [*found, None]
        if cost > MOST_COST and len(found) > 1:
            break
        found.append(count)
    return found
