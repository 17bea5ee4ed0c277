"""The methods and shapes that a plugin must have. These checks are quick, so every fit runs them.

A wrong shape would otherwise broadcast, and give a wrong posterior or an error far from its cause.
"""

import torch
from torch import nn

from flowgp.checks.probe import Fault, build, call_unchanged, isolated, normal, require_shape
from flowgp.config.plugin import Plugin
from flowgp.errors import FlowGPError

MODEL_NAMES = ("theta", "sigma2", "amplitude", "nu", "beta", "tau_beta")


def require(plugins: list[Plugin], dim: int, columns: int, covariates: int) -> None:
    """Raise `FlowGPError` if a plugin lacks a method or returns a wrong shape at these sizes."""
    for plugin in plugins:
        try:
            with isolated(), torch.no_grad():
                if plugin.kind == "flow":
                    flow(plugin, dim, draws=3 if dim == 2 else 2)
                elif plugin.kind == "kernel":
                    kernel(plugin, columns)
                else:
                    prior(plugin, covariates)
        except Fault as fault:
            raise FlowGPError(f"{plugin.kind}={plugin.name} cannot be used: {fault}") from None


def flow(plugin: Plugin, dim: int, draws: int) -> None:
    layer = build(plugin, dim)
    if not isinstance(layer, nn.Module):
        raise Fault("A flow must be a torch.nn.Module class.")
    result = call_unchanged(layer, "forward", normal(draws, dim))
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise Fault("forward must return the pair (z_next, log_det).")
    given = f"For z of shape {(draws, dim)},"
    require_shape(result[0], (draws, dim), f"{given} z_next", "the shape of z")
    require_shape(result[1], (draws,), f"{given} log_det", "one value per draw")


def kernel(plugin: Plugin, columns: int = 3) -> None:
    profile = build(plugin)
    if not callable(profile):
        raise Fault("A kernel must be a function g(r2), or a class with __call__(self, r2).")
    for shape in [(5,), (2, 3, 4)]:
        r2, given = normal(*shape).square(), f"For r2 of shape {shape},"
        g = call_unchanged(profile, "g(r2)", r2)
        require_shape(g, shape, f"{given} g(r2)", "one value per entry")
        if hasattr(profile, "slope"):
            slope = call_unchanged(profile.slope, "slope", r2, g)
            require_shape(slope, shape, f"{given} slope(r2, g)", "one value per entry")
    if hasattr(profile, "features"):
        blocks = call_unchanged(profile.features, "features", normal(7, columns))
        shape = tuple(getattr(blocks, "shape", ()))
        if len(shape) != 2 or shape[0] != 7 or not shape[1] or shape[1] % columns:
            raise Fault(
                f"For x of shape {(7, columns)}, features(x) has shape {shape}. It must put one or "
                "more blocks of x's shape side by side."
            )


def prior(plugin: Plugin, covariates: int = 3) -> None:
    density = build(plugin)
    names = getattr(density, "hyperparameters", ())
    if not (isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)):
        raise Fault(f'hyperparameters is {names!r}, and must be a tuple of names like ("tau",).')
    for name in names:
        if name in MODEL_NAMES:
            raise Fault(f"The model has a {name} of its own. Give the hyperparameter another name.")
        if names.count(name) > 1:
            raise Fault(f"hyperparameters names {name} twice.")
    logs = [f"log_{name}" for name in names]
    if not hasattr(density, "log_density"):
        raise Fault(f"A prior needs the method log_density({', '.join(['log_theta', *logs])}).")
    if names and not hasattr(density, "log_hyperprior"):
        raise Fault(f"Its hyperparameters need the method log_hyperprior({', '.join(logs)}).")

    log_hyper = [normal(2, 1) for _ in names]
    shape = (2, covariates)
    value = call_unchanged(density.log_density, "log_density", normal(*shape), *log_hyper)
    what = f"For log_theta of shape {shape}, log_density"
    require_shape(value, shape, what, "one value per draw and covariate, not their sum")
    if names:
        value = call_unchanged(density.log_hyperprior, "log_hyperprior", *log_hyper)
        if getattr(value, "shape", None) != (2,):
            require_shape(value, (2, 1), "For 2 draws, log_hyperprior", "one value per draw")
