"""Save and load a `Posterior`: settings, preprocessing, rows, draws and weights, but no code."""

from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from flowgp import __version__, outcomes, registry
from flowgp.config.fit import FitSettings
from flowgp.config.plugin import Plugin
from flowgp.data.preprocess import Preprocessor
from flowgp.errors import FlowGPError, warn
from flowgp.gp.curves import Basis
from flowgp.gp.noise import Drivers
from flowgp.inference.shares import Shares
from flowgp.model import assembly, container
from flowgp.model.posterior import Posterior

T = TypeVar("T")
Contents = tuple[dict[str, Any], dict[str, np.ndarray]]


def dumps(*models: Posterior) -> bytes:
    """Serialise a model, or a classifier's one-vs-rest fits. Fit k > 0 has the prefix "k/"."""
    description, arrays = _contents(models[0])
    if others := [_contents(model) for model in models[1:]]:
        description["others"] = [each for each, _ in others]
        for k, (_, own) in enumerate(others, 1):
            arrays |= {f"{k}/{name}": array for name, array in own.items()}
    return container.dumps(description, arrays)


def _contents(model: Posterior) -> Contents:
    tensors = {"y": model.joint.process.y, "z": model.z}
    optional = {"known": model.joint.process.known, "sites": model.own_sites()}
    tensors |= {name: value for name, value in optional.items() if value is not None}
    tensors |= {"units": units.index} if (units := model.joint.process.units) else {}
    for prefix, module in (("joint.", model.joint), ("family.", model.family)):
        tensors |= module.state_dict(prefix=prefix) if module else {}
    tensors |= {f"shares.{k}": v for k, v in model.shares._asdict().items()} if model.shares else {}
    arrays = {name: value.cpu().numpy() for name, value in tensors.items()}
    description = {
        "flowgp": __version__,
        "settings": model.settings.model_dump(include=set(FitSettings.model_fields)),
        "packages": {
            p.kind: None if p.is_own else registry.package(registry.find(p.kind, p.name))
            for p in model.settings.plugins()
        },
        "preprocessor": model.preprocessor.to_dict(),
        "outcome": model.joint.outcome.to_dict(),
        "columns": model.columns,
        "summary": model.summary,
    }
    arrays |= {} if model.importance is None else {"importance": model.importance}
    return description, arrays | {"x": model.x, "gaps": model.gaps, "curve": model.curve}


def _require_same(
    path: Path, plugin: Plugin, code: str | registry.Factory, installed: bool
) -> None:
    """Refuse another installed plugin than the fit's, and warn of code under another name.

    The same code may have been renamed or taken out of its package, so that is no error.
    """
    name = code if isinstance(code, str) else code.__name__
    said = f"{path} was fitted with {plugin.kind}={plugin.name}, and not with {name}."
    if installed and name != plugin.name and name in registry.installed(plugin.kind):
        raise FlowGPError(said)
    then = plugin.name
    if installed and then in registry.installed(plugin.kind):
        then = registry.find(plugin.kind, then).value
    if name != plugin.name and name.rpartition(":")[2] != then.rpartition(":")[2]:
        warn(f"{said} Its predictions hold only if that is the same code.")


def read(
    path: Path, given: dict[str, str | registry.Factory], with_flow: bool = True
) -> list[Posterior]:
    """Load the file's fits. Of the modules that it names, only installed plugins are imported.

    `given` maps "flow", "kernel" or "prior" to the user's own code, where the fit used that.
    Predictions need only the stored draws, and so can do without the flow's code.
    """
    first, arrays = container.read(path)
    models = [_posterior(path, given, first, arrays, with_flow)]
    for k, description in enumerate(first.get("others", []), 1):
        models.append(_posterior(path, given, description, _under(f"{k}/", arrays), with_flow))
    return models


def _under(prefix: str, named: dict[str, T]) -> dict[str, T]:
    return {k.removeprefix(prefix): value for k, value in named.items() if k.startswith(prefix)}


def _posterior(
    path: Path,
    given: dict[str, str | registry.Factory],
    description: dict[str, Any],
    arrays: dict[str, np.ndarray],
    with_flow: bool,
) -> Posterior:
    settings = FitSettings.model_validate(description["settings"])
    if not with_flow and settings.method == "flow":  # as a sampler's model, it has only its draws
        settings = settings.model_copy(update={"method": "nuts"})
    if unknown := sorted(given.keys() - set(registry.KINDS)):
        raise FlowGPError(f"A model takes a flow, a kernel or a prior, but no {unknown[0]}.")
    for plugin in settings.plugins():
        kind, name, package = plugin.kind, plugin.name, description["packages"].get(plugin.kind)
        if kind in given:
            _require_same(path, plugin, code := given[kind], installed=package is not None)
            update = {"name": code} if isinstance(code, str) else {"factory": code}
            settings = settings.model_copy(update={kind: plugin.model_copy(update=update)})
        elif registry.is_reference(name):
            raise FlowGPError(
                f"{path} was fitted with {kind}={name}, and loading a model runs no code that it "
                f'names. Name it again: load(path, {kind}="{name}"), or add {kind}={name} to '
                "flowgp predict."
            )
        elif package is None:
            raise FlowGPError(
                f"{path} was fitted with a {kind} that is not installed as a plugin. "
                f"Pass it from Python: load(path, {kind}={name})."
            )
        elif name not in registry.installed(kind):
            raise FlowGPError(f"{path} needs {kind}={name}. Install the package {package}.")
    units = arrays.get("units")
    outcome = outcomes.kind(settings.model, arrays["y"].ndim > 1).from_dict(
        description["outcome"], settings.model, units is not None
    )
    preprocessor = Preprocessor.from_dict(description["preprocessor"])
    known, inducing = arrays.get("known"), len(arrays.get("joint.process.solver.rows", ())) or None
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    basis, drivers = (_under(f"joint.process.{name}.", tensors) for name in ("basis", "drivers"))
    parts = Basis(**basis) if basis else None, Drivers(**drivers) if drivers else None
    training = assembly.Training(arrays["x"], arrays["y"], units, outcome, known, inducing, *parts)
    joint, family = assembly.build(settings, preprocessor, training)
    for prefix, module in (("joint.", joint), ("family.", family)):
        try:
            if module:
                module.load_state_dict(_under(prefix, tensors))
        except RuntimeError as error:
            packages = ", ".join(sorted(set(map(str, description["packages"].values()))))
            raise FlowGPError(
                f"{path} does not fit the installed plugins. Install the versions of {packages} "
                f"that it was made with. {error}"
            ) from error
    return Posterior(
        settings,
        preprocessor,
        description["columns"],
        arrays["x"],
        arrays["gaps"],
        joint,
        family,
        tensors["z"],
        description["summary"],
        arrays["curve"],
        Shares(*(tensors[f"shares.{k}"] for k in Shares._fields))
        if "shares.logs" in arrays
        else None,
        arrays.get("importance"),
        tensors.get("sites"),
    )
