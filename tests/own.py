"""The files of a researcher who has packaged nothing."""

FLOW = """
import torch
from helpers.start import zeros


class Shift(torch.nn.Module):
    def __init__(self, dim, gain: float = 1.0):
        super().__init__()
        self.by, self.gain = torch.nn.Parameter(zeros(dim)), gain

    def forward(self, z):
        return z + self.gain * self.by, z.new_zeros(len(z))


def cauchy(r2, power: float = 1.0):
    return (1 + r2) ** -power


class Exponential:
    def log_density(self, log_theta):
        return -log_theta.exp()
"""
STUDY = """
import numpy as np


def make(seed, n=30, slope=1.0):
    x = np.random.default_rng(seed).standard_normal((n + 10, 3))
    y = slope * x[:, 0] + 0.2 * np.random.standard_normal(n + 10)
    return x[:n], y[:n], x[n:], y[n:]


def mae(model, X, y):
    return {"mae": np.abs(model.predict(X) - y).mean(), "first": X[0, 0]}
"""
FILES = {
    "myflow.py": FLOW,
    "helpers/start.py": "import torch\n\nzeros = torch.zeros\n",
    "study.py": STUDY,
}
