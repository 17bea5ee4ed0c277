"""Read and write the files of one fit: its result, tables and checkpoint."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from flowgp.config import migration
from flowgp.errors import FlowGPError
from flowgp.files import make_folder, write_atomically
from flowgp.model import container
from flowgp.runs.payload import FitResult, Info, Payload


@dataclass(frozen=True)
class FitFolder:
    """The folder of a single fit or of a sweep's trial.

    `result.json` is written last, and counts only if the other files have their recorded sizes.
    """

    path: Path

    def write(self, payload: Payload) -> None:
        self.write_files(payload)
        self._write_final_result(payload.result)

    def write_files(self, payload: Payload) -> None:
        """Write every file but `result.json`."""
        make_folder(self.path)
        self.remove_result()
        for name, content in payload.files.items():
            write_atomically(self.path / name, content)
        sizes = {name: len(content) for name, content in payload.files.items()}
        write_atomically(self.path / "info.json", json.dumps(vars(payload.info) | {"sizes": sizes}))

    def move_in(self, staged: Path, result: FitResult) -> None:
        """Move in the files that `write_files` has put into `staged`, and write the result."""
        try:
            if self.path.exists():
                self.remove_result()
                for path in list(staged.iterdir()):
                    path.replace(self.path / path.name)
                staged.rmdir()
            else:
                self.path.parent.mkdir(exist_ok=True)
                staged.rename(self.path)
        except OSError as error:
            raise FlowGPError(f"Cannot move {staged} to {self.path}: {error.strerror}.") from error
        self._write_final_result(result)

    def write_result(self, result: FitResult) -> None:
        text = json.dumps(result.values(), indent=2, allow_nan=False)
        write_atomically(self.path / "result.json", text)

    def remove_result(self) -> None:
        """Delete `result.json`, so that the fit counts as not ended."""
        (self.path / "result.json").unlink(missing_ok=True)

    def result(self) -> FitResult | None:
        """The fit's result, or None if it has not ended or one of its files is incomplete."""
        try:
            stored, info = self._json("result.json"), self._json("info.json")
            result = FitResult.of(migration.result(stored, info))
            sizes = info.get("sizes", {}).items()
            whole = all((self.path / name).stat().st_size == size for name, size in sizes)
            return result if whole and result.status else None
        except (OSError, ValueError, AttributeError, TypeError):
            return None

    def info(self) -> Info:
        stored = self._json("info.json")
        return Info(
            **{f.name: stored[f.name] for f in dataclasses.fields(Info) if f.name in stored}
        )

    def table(self, name: str) -> pd.DataFrame | None:
        """One of the CSV files, or None if this kind of fit has none."""
        path = self.path / name
        return pd.read_csv(path, converters={"name": str}) if path.exists() else None

    def relevance(self) -> pd.DataFrame:
        """`relevance.csv`, indexed by feature index.

        The names come from the model file, since the CSV escapes a name such as `=x`.
        """
        names = container.description(self.path / "model.flowgp")["preprocessor"]["names"]
        table, indices = pd.read_csv(self.path / "relevance.csv"), self.info().places
        return table.assign(name=[names[j] for j in indices]).set_axis(indices)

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

    def _json(self, name: str) -> dict[str, Any]:
        return json.loads((self.path / name).read_bytes())

    def _write_final_result(self, result: FitResult) -> None:
        self.write_result(result)
        if result.status == "finished":
            (self.path / "checkpoint").unlink(missing_ok=True)


def _checksum(checkpoint: bytes) -> bytes:
    return hashlib.sha256(migration.CHECKPOINT + checkpoint).digest()
