"""Convert a trial to MLflow's records: its run's name, parameters, metrics and tags."""

import contextlib
import getpass
import json
import platform
import re
import subprocess
import textwrap
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from mlflow.entities import Metric

from flowgp.config.cluster import SLURM_KEYS
from flowgp.config.keys import flatten
from flowgp.config.passwords import redact
from flowgp.data.export import printable
from flowgp.runs.folder import FitFolder
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.payload import BOUND, CHOICES, Curve, FitResult, Info

RANK = "setting_rank"
"""The metric that holds the rank of a trial's setting in the report's table."""
OPENED = "flowgp.opened"
"""The tag that says when a sweep was last started, resumed or extended."""
_LIBRARIES = ("flowgp", "torch", "lightning", "ray", "hydra-core", "mlflow", "numpy")
_INFO_TAGS = ("device", "host", "threads", "data_digest")


def identity(output_dir: OutputDir, number: int | None) -> tuple[str, dict[str, str]]:
    """The name and the parameters of a trial's run, or of the parent run for None."""
    if number is None:
        values = {
            "swept": ", ".join(output_dir.keys),
            "overrides": output_dir.manifest["overrides"],
        }
        name = f"sweep over {values['swept']}" if output_dir.keys else "sweep"
    else:
        trial = output_dir.trials[number]
        config = trial.config()
        flat = flatten(config.model_dump(exclude={"output_dir", "dry_run", *config.unused()}))
        flat = {key: value for key, value in flat.items() if key not in SLURM_KEYS}
        values = {key.removesuffix(".name"): value for key, value in flat.items()}
        swept = {k: v for k, v in trial.swept.items() if k.split(".")[0] not in config.unused()}
        values |= {k: v for k, v in swept.items() if v is not None or k not in values}
        plugins = config.fit_settings().plugins()
        chosen = [config.data.name, config.method, *(plugin.name for plugin in plugins)]
        name = " ".join(f"{key}={_short(values[key])}" for key in swept)
        name = name or " ".join(word for word in chosen if word != "flow")
    return name, {valid_key(key): as_text(value) for key, value in values.items()}


def origin(cwd: Path) -> dict[str, str]:
    """Tags of provenance: library versions, the user, and the working directory's git commit."""
    found = {f"version.{name}": version(name) for name in _LIBRARIES}
    found |= {"version.python": platform.python_version(), "mlflow.source.name": "flowgp"}
    with contextlib.suppress(OSError, KeyError):
        found["mlflow.user"] = getpass.getuser()
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        found["mlflow.source.git.commit"] = _git(cwd, "rev-parse", "HEAD")
        changes = _git(cwd, "status", "--porcelain", "--untracked-files=no")
        found["git.dirty"] = as_text(bool(changes))
    return found


def of_result(
    folder: FitFolder, result: FitResult, info: Info, when: int
) -> tuple[list[Metric], dict[str, Any]]:
    """The metrics and tags of a fit that has ended.

    `theta_log10_median` and `theta_probability` have the covariate's index as their step, so two
    keys let the UI overlay the θ of any runs on one table.
    """
    metrics = [
        Metric(valid_key(name), value, when, (result.steps or 0) if name == "elbo" else 0)
        for name, value in result.metrics().items()
    ]
    tag_values = {key: value for key in _INFO_TAGS if (value := getattr(info, key)) is not None}
    tag_values |= {"status": result.status, "error": result.error or ""}
    if result.version:  # a result may be logged by a later flowgp than made it
        tag_values["version.flowgp"] = result.version
    if result.chosen:
        tag_values |= {"chosen": result.chosen} | {f"chosen.{k}": getattr(info, k) for k in CHOICES}
    if info.classes:
        tag_values["positive_class"] = info.classes[1]
    if result.evidence_is_lower_bound is not None:
        tag_values[BOUND] = result.evidence_is_lower_bound
    # The UI reads the note as Markdown, but leaves a block of code as it is.
    messages = map(redact, filter(None, [result.error, *info.notes]))  # wrapping may cut a URI
    lines = (line for text in messages for line in textwrap.wrap(text, 100))
    tag_values["mlflow.note.content"] = "\n".join(f"    {printable(line)}" for line in lines)
    if info.places and (folder.path / "relevance.csv").exists():
        table = folder.relevance()
        series = {
            "theta_log10_median": np.log10(np.maximum(table["median"].to_numpy(), 1e-300)),
            "theta_probability": table["probability"].to_numpy(),
        }
        metrics += [
            Metric(key, float(value), when, index + 1)
            for key, values in series.items()
            for index, value in sorted(zip(info.places, values, strict=True))
        ]
        relevant = table["name"][table["probability"] > 0.5]
        metrics.append(Metric("relevant_covariates", len(relevant), when, 0))
        tag_values["relevant"] = ", ".join(relevant[:50])
    return metrics, tag_values


def curve(folder: FitFolder) -> Curve:
    table = folder.table("elbo.csv")
    return [] if table is None else list(zip(table["step"], table["elbo"], strict=True))


def _git(cwd: Path, *arguments: str) -> str:
    command = ["git", "-C", str(cwd), "--no-optional-locks", *arguments]
    return subprocess.check_output(
        command, stderr=subprocess.DEVNULL, text=True, timeout=10
    ).strip()


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) and len(str(value)) > 10 else as_text(value)


def valid_key(key: str) -> str:
    """The key with `_` for what MLflow refuses: most punctuation, and parts such as `/..`."""
    return re.sub(r"[^\w /.:-]|^[/.]|[/.]$|(?<=/)[/.]", "_", key[:250])


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
