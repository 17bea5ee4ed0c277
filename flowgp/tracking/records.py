"""Convert a trial to MLflow's records: its run's name, parameters, metrics, tags and artifacts."""

import contextlib
import getpass
import json
import platform
import re
import shutil
import subprocess
import textwrap
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from mlflow.entities import Metric, Param, RunTag

from flowgp.config.cluster import SLURM_KEYS
from flowgp.config.keys import flatten
from flowgp.data.export import printable
from flowgp.runs.folder import FitFolder
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.payload import BOUND, Curve, FitResult, Info
from flowgp.tracking import pyfunc

RANK = "setting_rank"
"""The metric that holds the rank of a trial's setting in the report's table."""
OPENED = "flowgp.opened"
"""The tag that says when a sweep was last started, resumed or extended."""
_LIBRARIES = ("flowgp", "torch", "lightning", "ray", "hydra-core", "mlflow", "numpy")
_INFO_TAGS = ("device", "host", "threads", "data_digest")


def identity(output_dir: OutputDir, number: int | None) -> tuple[str, list[Param]]:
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
    params = {valid_key(key): as_text(value)[:6000] for key, value in values.items()}
    return name[:250], [Param(key, value) for key, value in params.items()]


def origin() -> dict[str, str]:
    """Tags of provenance: library versions, the user, and the working directory's git commit."""
    found = {f"version.{name}": version(name) for name in _LIBRARIES}
    found |= {"version.python": platform.python_version(), "mlflow.source.name": "flowgp"}
    with contextlib.suppress(OSError, KeyError):
        found["mlflow.user"] = getpass.getuser()
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        found["mlflow.source.git.commit"] = _git("rev-parse", "HEAD")
        found["git.dirty"] = as_text(bool(_git("status", "--porcelain", "--untracked-files=no")))
    return found


def of_result(
    folder: FitFolder, result: FitResult, info: Info, when: int
) -> tuple[list[Metric], list[RunTag]]:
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
    if info.classes:
        tag_values["positive_class"] = info.classes[1]
    if result.evidence_is_lower_bound is not None:
        tag_values[BOUND] = result.evidence_is_lower_bound
    # The UI reads the note as Markdown, but leaves a block of code as it is.
    messages = filter(None, [result.error, *info.notes])
    lines = (line for text in messages for line in textwrap.wrap(text, 100))
    tag_values["mlflow.note.content"] = "\n".join(f"    {printable(line)}" for line in lines)
    if "relevance.csv" in info.sizes:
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
    return metrics, tags(tag_values)


def curve(folder: FitFolder) -> Curve:
    table = folder.table("elbo.csv")
    return [] if table is None else list(zip(table["step"], table["elbo"], strict=True))


def tags(values: dict[str, Any]) -> list[RunTag]:
    return [RunTag(key, as_text(value)[:5000]) for key, value in values.items()]


def stage(folder: FitFolder, info: Info, staged: Path, with_model: bool) -> None:
    """Gather a fit's artifacts in `staged`."""
    for name in info.sizes.keys() - {"model.flowgp"}:
        shutil.copyfile(folder.path / name, staged / name)
    if info.threshold is None:  # the fit has no posterior
        return
    if "theta.png" not in info.sizes:  # the fit has not drawn it
        from flowgp.plots import theta_png

        picture = theta_png.draw(folder.relevance(), info.threshold, folder.true_theta())
        (staged / "theta.png").write_bytes(picture)
    if with_model:
        pyfunc.save(folder.path / "model.flowgp", staged / "model")


def _git(*arguments: str) -> str:
    command = ["git", "--no-optional-locks", *arguments]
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
