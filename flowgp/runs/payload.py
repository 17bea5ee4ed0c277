"""What a fit leaves behind: its figures, the facts about its run, and its files."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import yaml

from flowgp.config.run import RunConfig

Status = Literal["finished", "failed", "stopped"]
Cause = Literal["error", "device", "lost", "timeout"]
"""Why a fit failed: it raised, its GPU did, it lost a process or memory, or it took too long."""
Curve = list[tuple[int, float]]


class FitResult(NamedTuple):
    """`result.json`. A figure that does not apply is None."""

    status: Status
    elbo: float | None = None
    lpds: float | None = None
    rmse: float | None = None
    coverage_90: float | None = None
    fit_seconds: float | None = None
    steps: int | None = None
    pareto_k: float | None = None
    lpds_oracle: float | None = None
    validation_lpds: float | None = None
    log_likelihood: float | None = None
    r_hat: float | None = None
    ess: float | None = None
    divergences: int | None = None
    converged: bool | None = None
    mlflow_run_id: str | None = None
    error: str | None = None
    log_evidence: float | None = None
    log_evidence_se: float | None = None
    kl: float | None = None
    kl_se: float | None = None
    elbo_se: float | None = None
    evidence_is_lower_bound: bool | None = None
    """If so, `kl` is a lower bound too."""
    further: Mapping[str, float | None] = {}
    """The metrics that have no field here. The file has them beside the others."""

    @classmethod
    def of(cls, values: dict[str, Any]) -> Self:
        further = {name: value for name, value in values.items() if name not in _FIELDS}
        return cls._make([*map(values.get, FIELDS), further])

    def values(self) -> dict[str, Any]:
        return dict(zip(FIELDS, self, strict=False)) | dict(self.further)

    def metrics(self) -> dict[str, float]:
        values = {name: getattr(self, name) for name in METRICS} | dict(self.further)
        return {name: value for name, value in values.items() if value is not None}


FIELDS = FitResult._fields[:-1]
BOUND = "evidence_is_lower_bound"
_NO_NUMBERS = "status", "converged", "mlflow_run_id", "error", BOUND
METRICS = tuple(name for name in FIELDS if name not in _NO_NUMBERS)
_FIELDS = frozenset(FIELDS)


def is_reserved(name: str) -> bool:
    """Whether results.csv or MLflow may use this name for something else than a user's metric."""
    others = ("trial", "state", "experiment", "relevant_covariates", "setting_rank", *FIELDS)
    own = ("validation_", "theta_log10_median", "theta_probability")
    return name in others or name.startswith(own) or name.split(".")[0] in RunConfig.model_fields


@dataclass
class Info:
    """`info.json`: where and on what the fit ran, and what it has to tell the user."""

    started: float | None = None
    ended: float | None = None
    host: str | None = None
    pid: int | None = None
    gpus: str | None = None
    threads: int | None = None
    device: str | None = None
    resumed: bool = False
    data_digest: str | None = None
    rows: int = 0
    inducing_points: int | None = None
    signal: bool | None = None
    threshold: float | None = None
    classes: list[str] = field(default_factory=list)
    """What 0 and 1 stand for in `predictions.csv`."""
    outputs: dict[str, str] = field(default_factory=dict)
    """The names of several, by how their scores' names end."""
    row_noun: str = "row"
    """What `outliers.csv` counts: `line` for those of a text file."""
    places: list[int] = field(default_factory=list)
    """For each row of `relevance.csv`, the index of its covariate in the model."""
    recoveries: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    traceback: str | None = None
    sizes: dict[str, int] = field(default_factory=dict)
    """The bytes of each of the fit's other files."""


@dataclass
class Payload:
    result: FitResult
    files: dict[str, bytes]
    info: Info = field(default_factory=Info)
    cause: Cause | None = None

    @classmethod
    def of(cls, config: RunConfig, result: FitResult) -> Self:
        text = yaml.safe_dump(config.model_dump(), sort_keys=False, allow_unicode=True)
        return cls(result, {"config.yaml": text.replace("${", "\\${").encode()})

    @classmethod
    def failed(cls, config: RunConfig, error: str, cause: Cause) -> Self:
        payload = cls.of(config, FitResult("failed", error=error))
        payload.cause = cause
        return payload

    @classmethod
    def timed_out(cls, config: RunConfig, seconds: float) -> Self:
        return cls.failed(config, f"Timed out after cluster.timeout={seconds:g} s.", "timeout")


def thinned(curve: Sequence[float], config: RunConfig) -> Curve:
    """The mean ELBO of each ten steps, or of each step in a short fit, by its first step."""
    stride = 1 if (config.train.steps or math.inf) < 200 else 10
    blocks = {i: curve[i : i + stride] for i in range(0, len(curve) - stride + 1, stride)}
    finite = {step: list(filter(math.isfinite, block)) for step, block in blocks.items()}
    return [(step, sum(block) / len(block)) for step, block in finite.items() if block]
