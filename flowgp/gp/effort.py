"""What a likelihood is computed with: which rows, which precision and how many threads."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

MOST_TO_SHUFFLE = 200_000
SINGLE_THREAD_COST = 2e7


class Effort(NamedTuple):
    """Which rows and which precision a likelihood uses. By default, all rows and float64."""

    rows: Tensor | None = None
    """A subset of the rows, whose terms are scaled up to all rows."""
    exact: bool = False
    """Whether the subset gets the exact solver, although the process has inducing points."""
    float32: bool = False


FULL = Effort()


def random_rows(count: int, n: int, seed: int) -> Tensor:
    """`count` distinct random indices below `n`. Evenly spaced ones could alias a table's order."""
    generator = torch.Generator().manual_seed(seed)
    if n <= MOST_TO_SHUFFLE or count > n / 20:
        return torch.randperm(n, generator=generator, device="cpu")[:count]
    distinct = torch.randint(n, [2 * count + 20], generator=generator, device="cpu").unique()
    return distinct[torch.randperm(len(distinct), generator=generator, device="cpu")[:count]]


@contextlib.contextmanager
def true_float32() -> Iterator[None]:
    """Keep TF32 and bfloat16 out of matrix products. They would cost a likelihood several nats."""
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    before, overall = [backend.fp32_precision for backend in backends], "highest"
    with contextlib.suppress(RuntimeError):  # torch has none if the backends were set one by one
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(backends, before, strict=True):
            backend.fp32_precision = precision


@contextlib.contextmanager
def suitable_threads(cost: float) -> Iterator[None]:
    """Limit torch to one thread, if a draw takes so few operations that more get in the way."""
    before = torch.get_num_threads()
    torch.set_num_threads(1 if cost < SINGLE_THREAD_COST else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
