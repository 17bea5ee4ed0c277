"""Read and write the files of one fit: its result, tables and checkpoint."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from flowgp.config import migration
from flowgp.errors import MissingFile
from flowgp.files import make_folder, write_atomically
from flowgp.model import container
from flowgp.runs.payload import FitResult, Info, Payload


@dataclass(frozen=True)
class FitFolder:
    """The folder of a single fit or of a sweep's trial.

    `result.json` is written last, and counts unless another file is cut short. Files that have been
    deleted since leave the result as it is.
    """

    path: Path

    def write(self, payload: Payload) -> None:
        make_folder(self.path)
        self.remove_result()
        for name, content in payload.files.items():
            write_atomically(self.path / name, content)
        sizes = {name: len(content) for name, content in payload.files.items()}
        write_atomically(self.path / "info.json", json.dumps(vars(payload.info) | {"sizes": sizes}))
        self.write_result(payload.result)
        if payload.result.status == "finished":
            (self.path / "checkpoint").unlink(missing_ok=True)

    def write_result(self, result: FitResult) -> None:
        text = json.dumps(result.values(), indent=2, allow_nan=False)
        write_atomically(self.path / "result.json", text)

    def remove_result(self) -> None:
        """Delete `result.json`, so that the fit counts as not ended."""
        (self.path / "result.json").unlink(missing_ok=True)

    def result(self) -> FitResult | None:
        """The fit's result, or None if it has not ended or one of its files is incomplete."""
        try:
            stored, info = self._json("result.json"), self._info()
            result = FitResult.of(migration.result(stored, info))
            sizes = info.get("sizes", {}).items()
            present = ((self.path / name, size) for name, size in sizes if self._has(name))
            whole = all(path.stat().st_size == size for path, size in present)
            return result if whole and result.status else None
        except (OSError, ValueError, AttributeError, TypeError):
            return None

    def info(self) -> Info:
        stored = self._info()
        return Info(
            **{f.name: stored[f.name] for f in dataclasses.fields(Info) if f.name in stored}
        )

    def missing(self) -> list[str]:
        """The files that the fit wrote, and that have been deleted since."""
        return [name for name in ("info.json", *self.info().sizes) if not self._has(name)]

    def required(self, name: str) -> Path:
        if not self._has(name):
            raise MissingFile(f"{self.path / name} has been deleted.")
        return self.path / name

    def table(self, name: str) -> pd.DataFrame | None:
        """One of the CSV files, or None if this kind of fit has none."""
        path = self.path / name
        return pd.read_csv(path, converters={"name": str}) if path.exists() else None

    def relevance(self) -> pd.DataFrame:
        """`relevance.csv`, indexed by feature index.

        The names come from the model file if it is there, since the CSV escapes such as `=x`.
        """
        table = pd.read_csv(self.required("relevance.csv"), converters={"name": str})
        indices = self.info().places
        if self._has("model.flowgp"):
            names = container.description(self.path / "model.flowgp")["preprocessor"]["names"]
            pairs = zip(indices, table["name"], strict=True)
            table["name"] = [names[j] if j < len(names) else name for j, name in pairs]
        return table.set_axis(indices)

    def true_theta(self) -> pd.Series | None:
        """The true θ by covariate name, or None unless the data are simulated."""
        table = self.table("true_theta.csv")
        return None if table is None else table.set_index("name")["theta"]

    def save_checkpoint(self, checkpoint: bytes) -> None:
        make_folder(self.path)
        write_atomically(self.path / "checkpoint", _checksum(checkpoint) + checkpoint)

    def checkpoint(self) -> bytes | None:
        """The last checkpoint, unless it is damaged or of another format: the fit starts again."""
        path = self.path / "checkpoint"
        stored = path.read_bytes() if path.is_file() else b""
        return stored[32:] if stored[:32] == _checksum(stored[32:]) else None

    def _has(self, name: str) -> bool:
        return (self.path / name).exists()

    def _info(self) -> dict[str, Any]:
        return self._json("info.json") if self._has("info.json") else {}

    def _json(self, name: str) -> dict[str, Any]:
        return json.loads((self.path / name).read_bytes())


def clearly_nonzero(coefficients: pd.DataFrame) -> pd.DataFrame:
    """The rows of `coefficients.csv` whose interval leaves out 0."""
    return coefficients[coefficients["lower"] * coefficients["upper"] > 0]


def _checksum(checkpoint: bytes) -> bytes:
    return hashlib.sha256(migration.CHECKPOINT + checkpoint).digest()
