"""How interchangeable covariates divide their θ among themselves."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor


class Shares(NamedTuple):
    """The correction that `swaps` finds for a flow's draws.

    The likelihood fixes the sum of θ in a group of interchangeable covariates, but hardly how it is
    divided. So a draw keeps the flow's sums, and divides them as one state of the Metropolis chains
    does.
    """

    members: Tensor
    """The indices of the covariates that are in some group."""
    groups: Tensor
    """For each member, the number of its group."""
    logs: Tensor
    """(states, members): the log of each member's share of its group's sum."""

    @classmethod
    def of(cls, log_theta: Tensor, members: Tensor, groups: Tensor) -> Self:
        """Build from the chains' states of the members' log θ, as (states, members)."""
        return cls(members, groups, log_theta - _log_sums(log_theta, groups))

    def applied(self, z: Tensor, seed: int) -> Tensor:
        """The draws `z`, with each group's θ redivided. All states are used equally often."""
        rng = np.random.default_rng([seed, 2])
        states = rng.permutation(np.resize(rng.permutation(len(self.logs)), len(z)))
        divided = _log_sums(z[:, self.members], self.groups) + self.logs[states]
        return z.index_copy(1, self.members, divided)

    def pooled(self, theta: Tensor) -> Tensor:
        """Draws of θ in which each group's whole sum lies with one member."""
        parts = theta[:, self.members]
        sums = torch.zeros_like(parts).index_add_(1, self.groups, parts)
        return theta.index_copy(1, self.members, sums)


def _log_sums(log_theta: Tensor, groups: Tensor) -> Tensor:
    """For each member, the log of its group's sum."""
    sums = [log_theta[:, groups == group].logsumexp(1) for group in range(int(groups.max()) + 1)]
    return torch.stack(sums, 1)[:, groups]
