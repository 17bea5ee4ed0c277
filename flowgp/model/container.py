"""The file format of `model.flowgp`: safetensors with JSON metadata, a version and a checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from flowgp import __version__
from flowgp.config import migration
from flowgp.errors import FlowGPError

FORMAT = 3


def dumps(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> bytes:
    """Serialise a JSON description and named arrays."""
    text = json.dumps(description)
    arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
    header = {"format": str(FORMAT), "model": text, "sha256": _digest(text, arrays)}
    return safetensors.numpy.save(arrays, header)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The file's description and arrays, in today's format, after checking its checksum."""
    if not path.is_file():
        raise FlowGPError(f"There is no model file at {path}.")
    damaged = FlowGPError(f"{path} is damaged, or is not a flowgp model.")
    try:
        with safetensors.safe_open(path, "numpy") as file:
            header = file.metadata()
            version = int(header["format"])
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except OSError as error:
        raise FlowGPError(f"Cannot read {path}: {error}") from error
    except (safetensors.SafetensorError, TypeError, KeyError, ValueError) as error:
        raise damaged from error
    if version > FORMAT:
        raise FlowGPError(
            f"{path} has format version {version}, which is newer than the version {FORMAT} that "
            f"flowgp {__version__} reads. Upgrade flowgp."
        )
    if version < 1 or header.get("sha256") != _digest(header.get("model", ""), arrays):
        raise damaged
    return _description(header), migration.model_arrays(version, arrays)


def description(path: Path) -> dict[str, Any]:
    """The file's description alone. This is quick, since it verifies no checksum."""
    with safetensors.safe_open(path, "numpy") as file:
        return _description(file.metadata())


def _description(header: dict[str, str]) -> dict[str, Any]:
    return migration.model_description(int(header["format"]), json.loads(header["model"]))


def _digest(description: str, arrays: dict[str, np.ndarray]) -> str:
    hashed = hashlib.sha256(description.encode())
    for name, array in sorted(arrays.items()):
        hashed.update(f"{name}{array.shape}{array.dtype}".encode() + array.tobytes())
    return hashed.hexdigest()
