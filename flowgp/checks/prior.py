"""The checks of a prior's densities."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from flowgp.checks import contract
from flowgp.checks.integral import integrate
from flowgp.checks.probe import Fault, agree, build, normal
from flowgp.config.plugin import Plugin

COVARIATES = 3
TOLERANCE = 0.005


def support(plugin: Plugin) -> None:
    prior = build(plugin)
    logs = torch.linspace(-40, 10, 51, dtype=torch.float64)
    for method, (density, names) in _densities(prior).items():
        for k, name in enumerate(names):
            points = logs.new_zeros(len(logs), len(names))
            points[:, k] = logs if name == "theta" else logs / 4
            if (bad := ~density(points).isfinite()).any():
                raise Fault(
                    f"{method} is {density(points)[bad][0]} at log_{name}={points[bad][0, k]:g}. "
                    "The flow reaches every positive value, so it must be finite at all of them. "
                    "Compute with the logarithms, as in softplus and logaddexp."
                )


def normalisation(plugin: Plugin, slack: float = 0) -> None:
    prior = build(plugin)
    names = _names(prior)
    for column, level in enumerate((0.3, -3.0, 1.0)):
        log_hyper = level + 0.4 * torch.arange(len(names), dtype=torch.float64)

        def density(log_theta: Tensor, log_hyper: Tensor = log_hyper, j: int = column) -> Tensor:
            points = torch.cat([log_theta, log_hyper.expand(len(log_theta), -1)], dim=1)
            return _log_density(prior, points, j)

        given = ", ".join(f"{k}={v:.3g}" for k, v in zip(names, log_hyper.exp(), strict=True))
        _require_unit_mass(density, "log_density", ["theta"], given and f" at {given}", slack)
    if names:
        hyperprior, _ = _densities(prior)["log_hyperprior"]
        _require_unit_mass(hyperprior, "log_hyperprior", names, "", slack)


def gradients(plugin: Plugin, step: float = 1e-6, excused: int = 0) -> None:
    """At `excused` points, a long `step` may cross a kink."""
    for method, (density, names) in _densities(build(plugin)).items():
        points = normal(32, len(names)).requires_grad_()
        total = density(points).sum() + 0 * points.sum()  # differentiable even if that is not
        (found,) = torch.autograd.grad(total, points)
        for name, slope, shift in zip(names, found.T, step * torch.eye(len(names)), strict=True):
            expected = (density(points + shift) - density(points - shift)).detach() / (2 * step)
            if (bad := ~agree(slope, expected, max(1e-4, 10 * step))).sum() > excused:
                raise Fault(
                    f"The gradient of {method} in log_{name} is {slope[bad][0]:.6g} where finite "
                    f"differences give {expected[bad][0]:.6g}. Use torch alone, without detach, "
                    "and keep the unused branch of a torch.where finite."
                )


def at_start(plugin: Plugin) -> None:
    """With some slack, so that neither the integral's error nor float32 refuses a right prior."""
    normalisation(plugin, slack=0.05)
    gradients(plugin, step=3e-3, excused=4)


CHECKS = {
    "shapes": contract.prior,
    "support": support,
    "normalisation": normalisation,
    "gradients": gradients,
}

Density = Callable[[Tensor], Tensor]
"""Maps points, a row of log arguments each, to their log densities."""


def _names(prior: Any) -> list[str]:
    return list(getattr(prior, "hyperparameters", ()))


def _log_density(prior: Any, points: Tensor, column: int = 0) -> Tensor:
    log_theta, *log_hyper = points.split(1, dim=1)
    return prior.log_density(log_theta.repeat(1, COVARIATES), *log_hyper)[:, column]


def _densities(prior: Any) -> dict[str, tuple[Density, list[str]]]:
    """Each of the prior's methods, with the names of its arguments."""
    names = _names(prior)
    found = {"log_density": (lambda points: _log_density(prior, points), ["theta", *names])}
    if names:
        found["log_hyperprior"] = lambda p: prior.log_hyperprior(*p.split(1, 1)).flatten(), names
    return found


def _require_unit_mass(
    density: Density, method: str, names: list[str], where: str, slack: float
) -> None:
    def is_one(mass: float, error: float) -> bool:
        return abs(mass - 1) < min(TOLERANCE + 2 * error, 0.05) + slack

    mass, error = integrate(lambda logs: density(logs) + logs.sum(1), len(names))
    if is_one(mass, error):
        return
    hint = "Keep every constant, and every term that depends on a hyperparameter."
    if is_one(*integrate(density, len(names))):
        logs = " and ".join(f"log_{name}" for name in names)
        hint = f"This is the density of {logs}, but flowgp adds the Jacobian: subtract {logs}."
    over = " and ".join(names)
    raise Fault(f"exp({method}) integrates to {mass:.3g} over {over}{where}, not to 1. {hint}")
