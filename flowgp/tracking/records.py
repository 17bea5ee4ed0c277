"""Convert a trial to MLflow's records: its run's name, parameters, metrics and tags."""

import contextlib
import getpass
import json
import re
import textwrap
from typing import Any

import numpy as np
from mlflow.entities import Metric

from flowgp.config.cluster import SLURM_KEYS
from flowgp.config.keys import Tree, flatten
from flowgp.config.passwords import redact
from flowgp.data.export import printable
from flowgp.runs.folder import FitFolder
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.payload import BOUND, CHOICES, TRUTH_SCORES, Curve, FitResult, Info

RANK = "setting_rank"
"""The metric that holds the rank of a trial's setting in the report's table."""
OPENED = "flowgp.opened"
"""The tag that says when a sweep was last started, resumed or extended."""
NOTE, MODEL_FILE = "mlflow.note.content", "model_file"
"""The tags with a run's description, and with the path of its saved model."""
MOST_THETAS = 10
"""How many of the largest θ become tags, which the UI's Compare lists by name."""
_INFO_TAGS = ("device", "device_name", "host", "threads", "data_digest")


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
        chosen = [trial.subject(), config.method, *(plugin.name for plugin in plugins)]
        chosen += [f"({output_dir.root.name})"] * (not output_dir.is_sweep)
        name = " ".join(f"{key}={_short(values[key])}" for key in swept)
        name = name or " ".join(word for word in chosen if word != "flow")
    return name, {valid_key(key): as_text(value) for key, value in values.items()}


def origin() -> dict[str, str]:
    found = {"mlflow.source.name": "flowgp"}
    with contextlib.suppress(OSError, KeyError):
        found["mlflow.user"] = getpass.getuser()
    return found


def of_provenance(start: Tree) -> dict[str, Any]:
    """The tags for an entry of the manifest's `provenance`."""
    names = {"git_commit": "mlflow.source.git.commit", "git_dirty": "git.dirty"}
    tags = {tag: start[key] for key, tag in names.items() if key in start}
    return tags | _versions(start.get("versions", {}))


def as_pruned(result: FitResult) -> FitResult:
    """The result with other names for its early scores, which compare with no finished fit's."""
    early = {f"pruned_{name}": x for name, x in result.metrics().items() if name != "steps"}
    return FitResult("stopped", steps=result.steps, version=result.version, extra_metrics=early)


def of_metrics(result: FitResult) -> dict[str, float]:
    """The scores that a metric of the user's may have given."""
    own = (*result.extra_metrics, *TRUTH_SCORES)
    return {valid_key(name): x for name, x in result.metrics().items() if name in own}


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
    tag_values |= _versions(info.versions)
    if "model.flowgp" in info.sizes:
        tag_values[MODEL_FILE] = str(folder.path / "model.flowgp")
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
    tag_values[NOTE] = "\n".join(f"    {printable(line)}" for line in lines)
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
        for row in table.head(MOST_THETAS).itertuples():
            interval = f"{row.median:.3g} ({row.lower:.2g} to {row.upper:.2g})"
            tag_values[valid_key(f"theta.{row.name}")] = interval
    return metrics, tag_values


def curve(folder: FitFolder) -> Curve:
    table = folder.table("elbo.csv")
    return [] if table is None else list(zip(table["step"], table["elbo"], strict=True))


def _versions(found: dict[str, str]) -> dict[str, str]:
    return {valid_key(f"version.{name}"): version for name, version in found.items()}


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) and len(str(value)) > 10 else as_text(value)


def valid_key(key: str) -> str:
    """The key with `_` for what MLflow refuses: most punctuation, and parts such as `/..`."""
    return re.sub(r"[^\w /.:-]|^[/.]|[/.]$|(?<=/)[/.]", "_", key[:250])


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
