"""Build a fit's torch modules from its settings: the joint density and the variational family."""

import importlib.util
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from flowgp import outcomes
from flowgp.checks import contract
from flowgp.checks.probe import on_the_cpu
from flowgp.config.fit import FitSettings, Model
from flowgp.data.messages import listing
from flowgp.data.preprocess import Preprocessor
from flowgp.errors import FlowGPError
from flowgp.gp.covariance import Covariance
from flowgp.gp.curves import Basis
from flowgp.gp.exact import Exact
from flowgp.gp.inducing import Inducing
from flowgp.gp.noise import MEAN, Drivers
from flowgp.gp.units import Units
from flowgp.inference.family import Family
from flowgp.inference.joint import Joint, Start
from flowgp.inference.last import Gaussians, Marginals, Softplus
from flowgp.outcomes.outcome import OutcomeModel
from flowgp.priors import parts

THE_MEAN = "the mean"


class Training(NamedTuple):
    """The encoded training rows."""

    x: np.ndarray
    y: np.ndarray
    units: np.ndarray | None
    """The index of each row's unit, or None if no two rows share one."""
    outcome: OutcomeModel
    known: np.ndarray | None = None
    """Each row's encoded exposure or known noise."""
    inducing_points: int | None = None
    basis: Basis | None = None
    drivers: Drivers | None = None
    gaps: np.ndarray = np.zeros((0, 2), np.int64)
    """The row and the column of each cell of `x` that is filled in."""


def check(settings: FitSettings) -> None:
    """Build the model on dummy rows, so that wrong settings and plugins raise before any fit."""
    if settings.method == "nuts" and not importlib.util.find_spec("pyro"):
        raise FlowGPError("method=nuts needs Pyro: install flowgp with its extra, `.[nuts]`.")
    outcome = outcomes.kind(settings.model)(settings.model, has_units=False)
    _assemble(
        settings, Training(np.eye(3), np.eye(3)[0], None, outcome), np.arange(3), [], [], None
    )


def build(
    settings: FitSettings,
    preprocessor: Preprocessor,
    training: Training,
    start: Start | None = None,
) -> tuple[Joint, Family | None]:
    """The joint density on encoded rows, and the untrained family if the method has one."""
    linear = linear_columns(settings.model, preprocessor)
    further = [parts.CURVES] * bool(training.basis)
    if training.drivers:
        further.append(parts.noise(_driver_names(training.drivers, preprocessor)))
    index = preprocessor.feature_index
    joint, family = _assemble(settings, training, index, linear, further, start)
    contract.require(settings.plugins(), joint.dim, training.x.shape[1], joint.covariates)
    if shape := joint.process.shape():
        # A plugin's kernel may draw constants, and under a linear mean a and c also shape β.
        profile = tuple(joint.process.kernel(joint.process.y.new_tensor([0.1, 1, 5])).tolist())
        linear_prior = joint.mean and (joint.mean.prior.a, joint.mean.prior.c)
        joint.shape = settings.shape(), shape, profile, linear_prior
    return joint, family


def linear_columns(model: Model, preprocessor: Preprocessor) -> list[int]:
    """The indices of the encoded columns that the linear mean uses."""
    if model.mean != "linear":
        return []
    names = preprocessor.names
    wanted = model.mean_columns or names
    if unknown := [name for name in wanted if name not in names]:
        raise FlowGPError(
            f"model.mean_columns names {listing(unknown)}, but the fit's covariates are "
            f"{listing(names, 20)}."
        )
    return [
        k for k, j in enumerate(preprocessor.feature_index) if preprocessor.covariates[j] in wanted
    ]


def driver_columns(drivers: Drivers | None, preprocessor: Preprocessor) -> list[str]:
    """The covariates that the noise varies with, and `THE_MEAN` if it does with that."""
    names = [*(preprocessor.covariates[j] for j in preprocessor.feature_index), THE_MEAN]
    return list(dict.fromkeys(names[k] for k in drivers.columns.tolist())) if drivers else []


def _driver_names(drivers: Drivers, preprocessor: Preprocessor) -> list[str]:
    names: list[str] = []
    for column, power in zip(drivers.columns.tolist(), drivers.powers.tolist(), strict=True):
        name = (THE_MEAN if column == MEAN else preprocessor.labels[column]) + "²" * (power - 1)
        names.append(name + f" {len(names)}" * (name in names))
    return names


def _assemble(
    settings: FitSettings,
    training: Training,
    feature_index: np.ndarray,
    linear: list[int],
    further: list[parts.Part],
    start: Start | None,
) -> tuple[Joint, Family | None]:
    x, y, index, outcome, known, inducing, basis, drivers, _ = training
    with on_the_cpu(settings.seed, torch.float64):  # so a plugin draws the same initial weights
        units = None if index is None else Units(torch.tensor(index))
        covariance = Covariance(settings.kernel.build(), len(basis.covariate) if basis else 0)
        process = outcome.process(
            torch.tensor(x),
            torch.tensor(y),
            torch.tensor(feature_index),
            Inducing(covariance, inducing, len(y), units) if inducing else Exact(covariance, units),
            torch.tensor(linear, dtype=torch.long),
            None if known is None else torch.tensor(known),
            basis,
            drivers,
        )
        prior = None if "prior" in settings.unused() else settings.prior.build()
        joint = Joint(
            process, outcome, int(feature_index.max()) + 1, prior, settings.model, start, further
        ).double()
        return joint.requires_grad_(False), _family(settings, joint)


def _family(settings: FitSettings, joint: Joint) -> Family | None:
    """The untrained family for variational inference, or None for the other methods."""
    if settings.method == "mean_field":
        return Family(joint.dim, [], Gaussians(joint.start()))
    if settings.method != "flow":
        return None
    layers = [settings.flow.build(joint.dim, index=k) for k in range(settings.flow.layers)]
    if not all(isinstance(layer, nn.Module) for layer in layers):
        raise FlowGPError(f"flow={settings.flow.name} must be a torch.nn.Module class.")
    if settings.train.last_layer == "marginals":
        return Family(joint.dim, layers, Marginals(joint.start(), joint.global_entries)).double()
    family = Family(joint.dim, layers, Softplus(joint.global_entries.stop)).double()
    if not list(family.parameters()):
        raise FlowGPError("With train.last_layer=softplus, flow.layers must be at least 1.")
    return family
