"""The priors of the kernel's amplitude v (`model.amplitude_prior`), as log densities of log v."""

import math

import torch
from torch import Tensor

MODE, BELOW, ABOVE = 0.5, 1.2, 1.5
"""The wide prior's mode in log v, and its scales below and above the mode."""


def lognormal(log_v: Tensor) -> Tensor:
    return -0.5 * (log_v.square() + math.log(2 * math.pi))


def wide(log_v: Tensor) -> Tensor:
    """Half a normal below the mode, and half a Student-t with two degrees of freedom above it.

    A smooth function needs a huge v with small θ, hence the heavy right tail. A heavy left tail
    would only let a fit shrink the function to zero before it has found the signal.
    """
    distance = log_v - MODE
    below, above = (distance / BELOW).square() / 2, (distance / ABOVE).square() / 2
    total = BELOW * math.sqrt(math.pi / 2) + ABOVE * math.sqrt(2)
    return -torch.where(distance < 0, below, 1.5 * above.log1p()) - math.log(total)


PRIORS = {"lognormal": lognormal, "wide": wide}
