"""Two ways to make a training step's likelihood cheaper: a subset of the rows, and float32."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowgp.gp.solver import Inputs, Solver, Terms, Weigh

MOST_TO_SHUFFLE = 200_000


class Subset(NamedTuple):
    """Some training rows, with a solver for them alone. Their terms are scaled up to all rows."""

    rows: Tensor
    solver: Solver

    def differentiate(self, x: Tensor, inputs: Inputs, weigh: Weigh) -> tuple[Terms, Inputs]:
        """As `Solver.differentiate` on all rows, but estimated from the subset."""
        scale = len(x) / len(self.rows)
        terms, gradient = self.solver.differentiate(
            x[self.rows], inputs.for_rows(self.rows), lambda q: weigh(scale * q)
        )
        whole = Inputs(*(scale * part for part in gradient))

        def spread(part: Tensor, like: Tensor) -> Tensor:
            per_row = like.ndim > 1
            return like.new_zeros(like.shape).index_copy_(-1, self.rows, part) if per_row else part

        noise, residual = spread(whole.noise, inputs.noise), spread(whole.residual, inputs.residual)
        return Terms(*(scale * term for term in terms)), whole._replace(
            noise=noise, residual=residual
        )


class Effort(NamedTuple):
    """Which rows and which precision a likelihood uses. By default, all rows and full precision."""

    subset: Subset | None = None
    float32: bool = False


def random_rows(count: int, n: int, seed: int) -> Tensor:
    """`count` distinct random indices below `n`. Evenly spaced ones could alias a table's order."""
    generator = torch.Generator().manual_seed(seed)
    if n <= MOST_TO_SHUFFLE or count > n / 20:
        return torch.randperm(n, generator=generator, device="cpu")[:count]
    distinct = torch.randint(n, [2 * count + 20], generator=generator, device="cpu").unique()
    return distinct[torch.randperm(len(distinct), generator=generator, device="cpu")[:count]]
