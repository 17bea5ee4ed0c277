"""Correct plugins of each kind. Tests pass them as classes, install them, and spoil them."""

import math

import torch
from torch import nn


class Shear(nn.Module):
    """A unit triangular matrix after a scale per entry."""

    def __init__(self, dim, gain: float = 1.0, widths: tuple[int, ...] = (4, 4), label="plain"):
        super().__init__()
        if gain <= 0:
            raise ValueError("gain must be above 0")
        self.gain, self.widths, self.label = gain, widths, label
        self.mix = nn.Parameter(torch.zeros(dim, dim))
        self.log_scale = nn.Parameter(torch.zeros(dim))

    def forward(self, z):
        scaled = z * self.log_scale.exp()
        return scaled + self.gain * scaled @ self.mix.triu(1), self.log_scale.sum().expand(len(z))


def cauchy(r2, power=1.0):
    return (1 + r2) ** -power


class LogNormal:
    """log θ ~ N(log centre, spread²), with both inferred."""

    hyperparameters = ("centre", "spread")

    def __init__(self, width: float = 1.0):
        self.width = width

    def log_density(self, log_theta, log_centre, log_spread):
        return log_normal(log_theta, log_centre, log_spread)

    def log_hyperprior(self, log_centre, log_spread):
        return log_normal(log_centre, -3, math.log(self.width)) + log_normal(log_spread, 0.5, -1)


def log_normal(log_x, mean, log_sd):
    standard = (log_x - mean) * math.e**-log_sd
    return -0.5 * (standard**2 + math.log(2 * math.pi)) - log_sd - log_x
