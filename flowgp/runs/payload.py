"""What a fit returns: its scores (`FitResult`), its metadata (`Info`) and its files."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import yaml

from flowgp import __version__
from flowgp.config.fit import FitSettings
from flowgp.config.run import RunConfig, written

Status = Literal["finished", "failed", "stopped"]
Cause = Literal["error", "device", "lost", "timeout"]
"""Why a fit failed: an exception, a GPU error, a lost process or no memory, or the time limit."""
Curve = list[tuple[int, float]]
"""The ELBO during training, as (step, value) pairs."""


class FitResult(NamedTuple):
    """The contents of `result.json`. A value that does not apply is None."""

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
    """Like `kl_se`, only in results of 0.2.0, where it is too small."""
    kl: float | None = None
    kl_se: float | None = None
    elbo_se: float | None = None
    evidence_is_lower_bound: bool | None = None
    """Whether `log_evidence` is only a lower bound, which makes `kl` one too."""
    version: str | None = None
    """The flowgp that made the result."""
    chosen: str | None = None
    """The likelihood and the further parts that the fit had."""
    recall: float | None = None
    false_discovery_rate: float | None = None
    theta_coverage_90: float | None = None
    extra_metrics: Mapping[str, float | None] = {}
    """The metrics that have no field of their own. The file has them at its top level."""

    @classmethod
    def of(cls, values: dict[str, Any]) -> Self:
        extra_metrics = {name: value for name, value in values.items() if name not in _FIELDS}
        return cls._make([*map(values.get, FIELDS), extra_metrics])

    def values(self) -> dict[str, Any]:
        return dict(zip(FIELDS, self, strict=False)) | dict(self.extra_metrics)

    def metrics(self) -> dict[str, float]:
        """The numeric values that are present, by name."""
        values = {name: getattr(self, name) for name in METRICS} | dict(self.extra_metrics)
        return {name: value for name, value in values.items() if value is not None}


FIELDS = FitResult._fields[:-1]
BOUND = "evidence_is_lower_bound"
_NO_NUMBERS = "status", "converged", "mlflow_run_id", "error", BOUND, "version", "chosen"
METRICS = tuple(name for name in FIELDS if name not in _NO_NUMBERS)
_FIELDS = frozenset(FIELDS)
TRUTH_SCORES = "recall", "false_discovery_rate", "theta_coverage_90"
"""The scores of data that know their truth. A user's metric may give its own in their place."""
EVIDENCE = "log_evidence", "kl", BOUND
"""The fields in which a sweep's tables have the values that are pooled over a posterior's fits."""
CHOICES = "likelihood", "additive", "noise", "noise_drivers", "inducing_points"
"""What `auto` has chosen, in `summary_` and in `Info`."""


def is_reserved(name: str) -> bool:
    """Whether `results.csv` or MLflow already uses this name, so that no user's metric may."""
    others = ("trial", "state", "experiment", "relevant_covariates", "setting_rank", *FIELDS)
    own = ("validation_", "pruned_", "theta_log10_median", "theta_probability")
    if name in TRUTH_SCORES:
        return False
    return name in others or name.startswith(own) or name.split(".")[0] in RunConfig.model_fields


@dataclass
class Info:
    """The contents of `info.json`: where the fit ran, its warnings, and how to read its tables."""

    started: float | None = None
    ended: float | None = None
    host: str | None = None
    pid: int | None = None
    gpus: str | None = None
    threads: int | None = None
    device: str | None = None
    device_name: str | None = None
    versions: dict[str, str] = field(default_factory=dict)
    resumed: bool = False
    data_digest: str | None = None
    table_digest: str | None = None
    """A hash of the training and test rows together, which all splits of one table share."""
    rows: int = 0
    test_rows: int = 0
    target_means: list[float] = field(default_factory=list)
    """Each output's mean over the training rows. For classes, the share of the positive one."""
    likelihood: str | None = None
    additive: bool | None = None
    noise: str | None = None
    noise_drivers: list[str] = field(default_factory=list)
    inducing_points: int | None = None
    signal: bool | None = None
    threshold: float | None = None
    classes: list[str] = field(default_factory=list)
    """What 0 and 1 stand for in `predictions.csv`."""
    outputs: dict[str, str] = field(default_factory=dict)
    """With several outputs, the name of each by the suffix of its scores."""
    row_noun: str = "row"
    """What the numbers in `outliers.csv` count: `row`, or `line` for a text file."""
    places: list[int] = field(default_factory=list)
    """The feature index of each row of `relevance.csv`."""
    recoveries: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    traceback: str | None = None
    sizes: dict[str, int] = field(default_factory=dict)
    """The size in bytes of each of the fit's other files."""


@dataclass
class Payload:
    """A fit's whole output in memory, so that a worker can send it to the driver."""

    result: FitResult
    files: dict[str, bytes]
    info: Info = field(default_factory=Info)
    cause: Cause | None = None

    @classmethod
    def of(cls, config: RunConfig, result: FitResult) -> Self:
        """A payload whose only file is `config.yaml`. The result gets this flowgp's version."""
        return cls(result._replace(version=__version__), {"config.yaml": config_yaml(config)})

    @classmethod
    def failed(cls, config: RunConfig, error: str, cause: Cause) -> Self:
        payload = cls.of(config, FitResult("failed", error=error))
        payload.cause = cause
        return payload


def config_yaml(config: RunConfig) -> bytes:
    values = written(config.model_dump())
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True).encode()


def downsampled(curve: Sequence[float], config: FitSettings) -> Curve:
    """The mean ELBO of each ten steps, or of each step in a short fit, by its first step."""
    stride = 1 if (config.train.steps or math.inf) < 200 else 10
    blocks = {i: curve[i : i + stride] for i in range(0, len(curve) - stride + 1, stride)}
    finite = {step: list(filter(math.isfinite, block)) for step, block in blocks.items()}
    return [(step, sum(block) / len(block)) for step, block in finite.items() if block]
