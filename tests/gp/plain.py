"""Small problems, and their matrices written out as a textbook has them."""

import math

import numpy as np
import torch

from flowgp.gp import kernels
from flowgp.gp.covariance import Covariance
from flowgp.gp.curves import Basis
from flowgp.gp.exact import Exact
from flowgp.gp.inducing import Inducing
from flowgp.gp.noise import Driver, Drivers
from flowgp.gp.process import Parameters, Process
from flowgp.gp.units import Units

KERNELS = {
    "se": kernels.SquaredExponential(),
    "matern12": kernels.Matern12(),
    "matern32": kernels.Matern32(),
    "matern52": kernels.Matern52(),
    "rational_quadratic": kernels.RationalQuadratic(1.7),
    "periodic": kernels.Periodic(2.5),
    "profile_only": lambda r2: torch.exp(-r2.sqrt()),
}
D = 4


def problem(
    n, name="se", draws=3, inducing=None, extras=False, units=False, seed=0, parts=(), **options
):
    """A process with repeated rows, and parameters for it. `parts` are "curves" and "noise"."""
    rng = np.random.default_rng(n + seed)
    x, kernel = torch.tensor(rng.standard_normal((n, D))), KERNELS[name]
    x[1], x[-1] = x[0], x[2]
    y = torch.tensor(rng.standard_normal(n))
    shared = (
        Units(torch.tensor(rng.integers(n // 3, size=n)).unique(True, True)[1]) if units else None
    )
    basis = Basis.fit(x, torch.arange(D)) if "curves" in parts else None
    drivers = Drivers.fit([Driver(1, 1), Driver(3, 2)], x, y) if "noise" in parts else None
    covariance = Covariance(kernel, len(basis.covariate) if basis else 0)
    solver = Inducing(covariance, inducing, n, shared) if inducing else Exact(covariance, shared)
    linear = torch.tensor([0, 2]) if extras else None
    process = Process(
        x, y, torch.arange(D), solver, linear, basis=basis, drivers=drivers, **options
    )
    shapes = [(draws, D), (draws,), (draws,), (draws, 2), (draws,)][: 5 if extras else 3]
    values = [torch.tensor(rng.uniform(0.05, 1, shape)) for shape in shapes]
    parameters = Parameters(*values[:4], *(2 + 8 * v for v in values[4:]))
    w_and_p, factors = torch.tensor(rng.uniform(0.3, 2, (2, draws, 2)))
    w_and_p[:, 0] /= D
    parameters = parameters._replace(curves=basis and w_and_p, noise_factors=drivers and factors)
    return process, parameters._replace(unit_noise=values[1] ** 2 if units else None), x


def plain_covariance(name, a, b, theta):
    """g between rows, from the textbook formulas and from explicit differences."""
    delta = a[:, None] - b
    if name == "periodic":
        return torch.exp(-2 * (theta * torch.sin(math.pi * delta / 2.5) ** 2).sum(-1))
    r2 = (theta * delta**2).sum(-1)
    r = torch.where(r2 > 0, r2.clamp(min=1e-300).sqrt(), 0)
    return {
        "se": torch.exp(-r2 / 2),
        "matern32": (1 + 3**0.5 * r) * torch.exp(-(3**0.5) * r),
        "matern52": (1 + 5**0.5 * r + 5 * r2 / 3) * torch.exp(-(5**0.5) * r),
        "rational_quadratic": (1 + r2 / 3.4) ** -1.7,
    }.get(name, torch.exp(-r))


def plain_prior(name, process, a, b, p, s):
    """Draw s's covariance of the function between rows, one curve's function at a time."""
    k = p.amplitude[s] * plain_covariance(name, a, b, p.theta[s])
    if basis := process.basis:
        w, power = p.curves[s]
        each = zip(basis.covariate, basis.log_eigenvalues, basis(a).T, basis(b).T, strict=True)
        k = k + sum(w * p.theta[s, j] * e.exp() ** power * f.outer(g) for j, e, f, g in each)
    return k


def plain_noise(process, x, p, s):
    """Each training row's noise variance. Column 1 and the square of column 3 may drive it."""

    def scaled(values):
        return ((values - values.mean()) / values.std(correction=0)).clamp(-3, 3)

    noise = p.noise[s].expand(len(x))
    if p.noise_factors is not None:
        first, second = p.noise_factors[s]
        noise = noise * first ** scaled(scaled(x[:, 1])) * second ** scaled(scaled(x[:, 3]) ** 2)
    return noise if process.known is None else noise + process.known


def plain_kernel(name, process, x, p, s):
    """Draw s's kernel matrix as the solver has it, and the diagonal that this leaves out."""
    k = full = plain_prior(name, process, x, x, p, s)
    if isinstance(process.solver, Inducing):
        rows = process.solver.rows
        inner = k[rows][:, rows] + 1e-8 * p.amplitude[s] * torch.eye(len(rows)).double()
        k = k[:, rows] @ torch.linalg.solve(inner, k[rows])
    return k, (full - k).diagonal()


def plain_units(process, p, s):
    if not process.units:
        return 0
    return p.unit_noise[s] * (process.units.index[:, None] == process.units.index)


def value_and_gradient(function, parameters):
    leaves = Parameters(*(v if v is None else v.clone().requires_grad_() for v in parameters))
    value = function(leaves)
    weights = torch.arange(1.0, len(value) + 1)
    return value.detach(), *torch.autograd.grad(
        (weights * value).sum(), [v for v in leaves if v is not None]
    )
