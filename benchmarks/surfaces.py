"""Test functions of computer experiments, on Sobol designs, with noise of 0.05 of their spread."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import qmc

from benchmarks.problems import friedman, hartmann6
from flowgp.data.dataset import Dataset

TEST_ROWS, NOISE = 1000, 0.05


def wing_weight(x: np.ndarray) -> np.ndarray:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    rest = area**0.758 * fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * shape * rest + area * paint


def ackley(x: np.ndarray) -> np.ndarray:
    return -20 * np.exp(-0.2 * np.sqrt((x**2).mean(1))) - np.exp(np.cos(2 * np.pi * x).mean(1))


def dixon_price(x: np.ndarray) -> np.ndarray:
    return (x[:, 0] - 1) ** 2 + (2 * x[:, 1:] ** 2 - x[:, :-1]) ** 2 @ np.arange(2, x.shape[1] + 1)


def griewank(x: np.ndarray) -> np.ndarray:
    return (x**2).sum(1) / 4000 - np.cos(x / np.sqrt(np.arange(1, x.shape[1] + 1))).prod(1) + 1


def rosenbrock(x: np.ndarray) -> np.ndarray:
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (x[:, :-1] - 1) ** 2).sum(1)


def borehole(x: np.ndarray) -> np.ndarray:
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
    log = np.log(reach / radius)
    drag = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log * drag)


def ishigami(x: np.ndarray) -> np.ndarray:
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def robot_arm(x: np.ndarray) -> np.ndarray:
    return np.abs((x[:, 4:] * np.exp(2j * np.pi * x[:, :4].cumsum(1))).sum(1))


def products(x: np.ndarray) -> np.ndarray:
    return x[:, 0] * x[:, 1] + x[:, 2] * x[:, 3] * x[:, 4]


def ridge(x: np.ndarray) -> np.ndarray:
    return np.sin(1.5 * x[:, :4].sum(1))


class Surface(NamedTuple):
    function: Callable[[np.ndarray], np.ndarray]
    d: int
    n: int
    low: float | list[float]
    high: float | list[float]
    published: float | None = None
    """The better of GP+ and TabPFN v2.5 in table 1 of arXiv:2606.01427, as a relative RMSE."""

    def rows(self, seed: int) -> Dataset:
        rng = np.random.default_rng(seed)
        design = qmc.Sobol(self.d, seed=rng).random(512)[: self.n]
        unit = np.r_[design, rng.random((TEST_ROWS, self.d))]
        x = pd.DataFrame(self.low + unit * np.subtract(self.high, self.low)).add_prefix("x")
        f = self.function(x.to_numpy())
        y = pd.Series(f + NOISE * f[self.n :].std() * rng.standard_normal(len(f)), name="y")
        return Dataset(x[: self.n], y[: self.n], x[self.n :], y[self.n :])


_WING = (
    [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025],
    [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08],
)
_BOREHOLE = (
    [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
    [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045],
)
NEARLY_ADDITIVE = {
    "Wing weight, 10, 100": Surface(wing_weight, 10, 100, *_WING, 0.068),
    "Ackley, 10, 100": Surface(ackley, 10, 100, -5, 10, 0.31),
    "Ackley, 20, 200": Surface(ackley, 20, 200, -5, 10, 0.32),
    "Dixon-Price, 10, 100": Surface(dixon_price, 10, 100, -10, 10, 0.43),
    "Dixon-Price, 20, 200": Surface(dixon_price, 20, 200, -10, 10, 0.47),
    "Griewank, 10, 100": Surface(griewank, 10, 100, -600, 600, 0.11),
    "Griewank, 20, 200": Surface(griewank, 20, 200, -600, 600, 0.17),
    "Rosenbrock, 10, 100": Surface(rosenbrock, 10, 100, -5, 10, 0.39),
    "Rosenbrock, 20, 200": Surface(rosenbrock, 20, 200, -5, 10, 0.48),
}
NEARLY_ADDITIVE |= {
    name.replace("100", "400"): surface._replace(n=400, published=None)
    for name, surface in NEARLY_ADDITIVE.items()
    if surface.d == 10
}
INTERACTING = {
    "Borehole, 8, 100": Surface(borehole, 8, 100, *_BOREHOLE),
    "Ishigami, 6, 150": Surface(ishigami, 6, 150, -np.pi, np.pi),
    "Hartmann, 6, 150": Surface(hartmann6, 6, 150, 0, 1),
    "Friedman, 10, 100": Surface(lambda x: friedman(x[:, :5]), 10, 100, 0, 1),
    "Robot arm, 8, 200": Surface(robot_arm, 8, 200, 0, 1),
    "Products, 10, 150": Surface(products, 10, 150, -1, 1),
    "Ridge, 10, 150": Surface(ridge, 10, 150, -1, 1),
}
