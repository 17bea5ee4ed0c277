"""What `model.flowgp` holds: settings, preprocessing, rows, draws and weights, but no code."""

from pathlib import Path

import torch

from flowgp import __version__, registry
from flowgp.config.fit import FitSettings
from flowgp.data.preprocess import Preprocessor
from flowgp.errors import FlowGPError
from flowgp.model import assembly, container
from flowgp.model.posterior import Posterior


def dumps(model: Posterior) -> bytes:
    tensors = {"y": model.joint.process.y, "z": model.z}
    for prefix, module in (("joint.", model.joint), ("family.", model.family)):
        tensors |= module.state_dict(prefix=prefix) if module else {}
    arrays = {name: value.cpu().numpy() for name, value in tensors.items()}
    description = {
        "flowgp": __version__,
        "settings": model.settings.model_dump(include=set(FitSettings.model_fields)),
        "packages": {
            p.kind: None if p.factory else registry.package(registry.find(p.kind, p.name))
            for p in model.settings.plugins()
        },
        "preprocessor": model.preprocessor.to_dict(),
        "columns": model.columns,
        "summary": model.summary,
    }
    return container.dumps(description, arrays | {"x": model.x, "curve": model.curve})


def read(path: Path, classes: dict[str, registry.Factory]) -> Posterior:
    """`classes` gives, by kind, the plugins that were passed to the fit as classes."""
    description, arrays = container.read(path)
    values = description["settings"]
    for kind, package in description["packages"].items():
        name = values[kind]["name"]
        if kind in classes:
            values[kind]["factory"] = classes[kind]
        elif package is None:
            raise FlowGPError(
                f"{path} was fitted with a {kind} that is not installed as a plugin. "
                f"Pass it from Python: load(path, {kind}={name})."
            )
        elif name not in registry.installed(kind):
            raise FlowGPError(f"{path} needs {kind}={name}. Install the package {package}.")
    settings = FitSettings.model_validate(values)
    preprocessor = Preprocessor.from_dict(description["preprocessor"])
    joint, family = assembly.build(settings, preprocessor, arrays["x"], arrays["y"])
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    for prefix, module in (("joint.", joint), ("family.", family)):
        state = {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
        try:
            if module:
                module.load_state_dict(state)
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
        joint,
        family,
        tensors["z"],
        description["summary"],
        arrays["curve"],
    )
