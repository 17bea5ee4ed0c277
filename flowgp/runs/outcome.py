"""What a fit leaves behind, and the folder that holds it."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import yaml

from flowgp.config.run import RunConfig
from flowgp.errors import FlowGPError
from flowgp.files import write_atomically

METRICS = (
    *("elbo", "lpds", "rmse", "coverage_90", "fit_seconds", "steps", "pareto_k", "lpds_oracle"),
    *("validation_lpds", "log_likelihood", "r_hat", "ess", "divergences"),
)
FIELDS = ("status", *METRICS, "converged", "mlflow_run_id", "error")

Result = dict[str, Any]
Curve = list[tuple[int, float]]


@dataclass
class Outcome:
    result: Result
    files: dict[str, bytes]
    info: dict[str, Any] = field(default_factory=dict)
    """The notes to the user, and where and on what the fit ran."""

    @classmethod
    def of(cls, config: RunConfig, status: str, **values: Any) -> Self:
        result = {name: values.get(name) for name in FIELDS} | {"status": status}
        text = yaml.safe_dump(config.model_dump(), sort_keys=False, allow_unicode=True)
        return cls(result, {"config.yaml": text.replace("${", "\\${").encode()})


def thinned(curve: Sequence[float], config: RunConfig) -> Curve:
    """The mean ELBO of each ten steps, or of each step in a short fit, by its first step."""
    stride = 1 if (config.train.steps or math.inf) < 200 else 10
    blocks = {i: curve[i : i + stride] for i in range(0, len(curve) - stride + 1, stride)}
    finite = {step: list(filter(math.isfinite, block)) for step, block in blocks.items()}
    return [(step, sum(block) / len(block)) for step, block in finite.items() if block]


@dataclass(frozen=True)
class FitFolder:
    """`result.json` is written last, and counts only if the other files are there in full."""

    path: Path

    def write(self, outcome: Outcome) -> None:
        self._make()
        (self.path / "result.json").unlink(missing_ok=True)
        for name, content in outcome.files.items():
            write_atomically(self.path / name, content)
        sizes = {name: len(content) for name, content in outcome.files.items()}
        write_atomically(self.path / "info.json", json.dumps(outcome.info | {"sizes": sizes}))
        self.write_result(outcome.result)
        if outcome.result["status"] == "finished":
            (self.path / "checkpoint").unlink(missing_ok=True)

    def write_result(self, result: Result) -> None:
        write_atomically(self.path / "result.json", json.dumps(result, indent=2, allow_nan=False))

    def result(self) -> Result | None:
        try:
            result = json.loads((self.path / "result.json").read_bytes())
            sizes = self.info()["sizes"].items()
            whole = all((self.path / name).stat().st_size == size for name, size in sizes)
            return result if whole and result["status"] else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def info(self) -> dict[str, Any]:
        return json.loads((self.path / "info.json").read_bytes())

    def save_checkpoint(self, checkpoint: bytes) -> None:
        self._make()
        write_atomically(self.path / "checkpoint", hashlib.sha256(checkpoint).digest() + checkpoint)

    def checkpoint(self) -> bytes | None:
        """The last checkpoint, unless it is damaged: starting afresh gives the same numbers."""
        path = self.path / "checkpoint"
        stored = path.read_bytes() if path.is_file() else b""
        return stored[32:] if stored[:32] == hashlib.sha256(stored[32:]).digest() else None

    def _make(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FlowGPError(f"Cannot make {self.path}: {error.strerror}.") from error
