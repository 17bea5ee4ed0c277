"""The likelihoods and predictions that fits ask for after training, answered for many at once."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from flowgp.batching import Request, Work
from flowgp.gp.effort import Effort, suitable_threads
from flowgp.gp.process import Predictive
from flowgp.gp.stack import stacked
from flowgp.inference.joint import Joint

MOST_WORK = 2e10
"""A request asks for about this many operations at most, so that a fit can stop between two."""


def log_likelihood(joint: Joint, z: Tensor, float32: bool = False) -> Work[Tensor]:
    values = []
    for draws in _slices(joint, len(z)):
        values.append((yield _Likelihoods(joint, z[draws], float32)))
    return torch.cat(values)


def predict(
    joint: Joint,
    z: Tensor,
    rows: np.ndarray,
    sites: Tensor | None = None,
    jointly: bool = False,
    noise: bool = True,
) -> Work[Predictive]:
    """As `Process.predict`, but with the result on the CPU."""
    parts = []
    for draws in _slices(joint, len(z)):
        own = None if sites is None else sites[draws]
        parts.append((yield _Predictions(joint, z[draws], rows, own, jointly, noise)))
    return Predictive._make(
        None if side[0] is None else torch.cat(side) for side in zip(*parts, strict=True)
    )


def _slices(joint: Joint, draws: int) -> list[slice]:
    size = max(1, int(MOST_WORK / joint.process.cost))
    return [slice(start, start + size) for start in range(0, draws, size)]


@dataclass(eq=False)
class _Likelihoods(Request):
    stage = 2
    joint: Joint
    z: Tensor
    float32: bool

    def shape(self) -> Hashable:
        return self.joint.shape or id(self), self.z.device, len(self.z), self.float32

    def capacity(self) -> int:
        return self.joint.process.capacity(len(self.z))

    @classmethod
    @torch.no_grad()
    def answer(cls, requests: Sequence[Self]) -> Sequence[Tensor]:
        first, process = requests[0], stacked([each.joint.process for each in requests])
        parameters = first.joint.unpack(torch.cat([each.z for each in requests]))
        with suitable_threads(process.cost):
            values = process.log_likelihood(parameters, Effort(float32=first.float32))
        return values.chunk(len(requests))


@dataclass(eq=False)
class _Predictions(Request):
    stage = 3
    joint: Joint
    z: Tensor
    rows: np.ndarray
    sites: Tensor | None
    jointly: bool
    noise: bool

    def shape(self) -> Hashable:
        sizes = len(self.z), len(self.rows)
        return self.joint.shape or id(self), self.z.device, sizes, self.jointly, self.noise

    def capacity(self) -> int:
        return self.joint.process.capacity(len(self.z), max(self.joint.process.n, len(self.rows)))

    @classmethod
    @torch.no_grad()
    def answer(cls, requests: Sequence[Self]) -> Sequence[Predictive]:
        first, process = requests[0], stacked([each.joint.process for each in requests])
        z = torch.cat([each.z for each in requests])
        rows = z.new_tensor(np.stack([each.rows for each in requests])).squeeze(0)
        parameters = first.joint.unpack(z)._replace(sites=first.sites)  # which never stack
        with suitable_threads(process.cost):
            found = process.predict(parameters, rows, first.jointly, first.noise)
        sides = [
            [None] * len(requests) if t is None else t.cpu().chunk(len(requests)) for t in found
        ]
        return [*map(Predictive._make, zip(*sides, strict=True))]
