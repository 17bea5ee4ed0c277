"""From settings to the torch modules of a fit."""

import contextlib
import importlib.util
from collections.abc import Iterator

import numpy as np
import torch
from torch import nn

from flowgp.checks import contract
from flowgp.config.fit import VARIATIONAL, FitSettings
from flowgp.data.messages import listing
from flowgp.data.preprocess import Preprocessor
from flowgp.errors import FlowGPError
from flowgp.gp.exact import Exact
from flowgp.gp.inducing import Inducing
from flowgp.gp.process import Process
from flowgp.inference.family import Family, Gaussians, Marginals, Softplus
from flowgp.inference.joint import Joint

SMALL = 2e7
"""Below this many operations a draw, a second thread only gets in the way."""


def check(settings: FitSettings) -> None:
    """Raise what building the plugins would, without any data."""
    if settings.method == "nuts" and not importlib.util.find_spec("pyro"):
        raise FlowGPError("method=nuts needs Pyro: install flowgp with its extra, `.[nuts]`.")
    _assemble(settings, np.eye(3), np.ones(3), np.arange(3), [])


def build(
    settings: FitSettings, preprocessor: Preprocessor, x: np.ndarray, y: np.ndarray
) -> tuple[Joint, Family | None]:
    """The joint density on encoded rows, and the untrained family if the method has one."""
    names, linear = preprocessor.names, []
    if settings.model.mean == "linear":
        wanted = settings.model.mean_columns or names
        if unknown := [name for name in wanted if name not in names]:
            raise FlowGPError(
                f"model.mean_columns names {listing(unknown)}, but the fit's covariates are "
                f"{listing(names, 20)}."
            )
        linear = [k for k, owner in enumerate(preprocessor.owner) if names[owner] in wanted]
    joint, family = _assemble(settings, x, y, preprocessor.owner, linear)
    contract.require(settings.plugins(), joint.dim, x.shape[1], joint.covariates)
    return joint, family


def _assemble(
    settings: FitSettings, x: np.ndarray, y: np.ndarray, owner: np.ndarray, linear: list[int]
) -> tuple[Joint, Family | None]:
    with _same_start(settings.seed):
        kernel, inducing = settings.kernel.build(), settings.model.inducing_points
        # The line searches of the other methods need exact values.
        single = settings.train.precision == 32 and settings.method in VARIATIONAL
        process = Process(
            torch.tensor(x),
            torch.tensor(y),
            torch.tensor(owner),
            kernel,
            Inducing(kernel, inducing, len(y)) if inducing else Exact(kernel),
            torch.tensor(linear, dtype=torch.long),
            torch.float32 if single else torch.float64,
        )
        prior = None if "prior" in settings.unused() else settings.prior.build()
        joint = Joint(process, int(owner.max()) + 1, prior, settings.model).double()
        return joint, _family(settings, joint)


@contextlib.contextmanager
def suitable_threads(joint: Joint) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1 if joint.process.cost < SMALL else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def _same_start(seed: int) -> Iterator[None]:
    """Let plugins draw the same weights whatever torch's global state, and leave that as it was."""
    dtype = torch.get_default_dtype()
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        torch.set_default_dtype(torch.float64)
        try:
            yield
        finally:
            torch.set_default_dtype(dtype)


def _family(settings: FitSettings, joint: Joint) -> Family | None:
    if settings.method == "mean_field":
        return Family(joint.dim, [], Gaussians(joint.start()))
    if settings.method != "flow":
        return None
    layers = [settings.flow.build(joint.dim) for _ in range(settings.flow.layers)]
    if not all(isinstance(layer, nn.Module) for layer in layers):
        raise FlowGPError(f"flow={settings.flow.name} must be a torch.nn.Module class.")
    if settings.train.last_layer == "marginals":
        return Family(joint.dim, layers, Marginals(joint.start(), joint.hubs)).double()
    family = Family(joint.dim, layers, Softplus(joint.hubs.stop)).double()
    if not list(family.parameters()):
        raise FlowGPError("With train.last_layer=softplus, flow.layers must be at least 1.")
    return family
