"""What MLflow is told of a trial: its name, parameters, tags and artifacts."""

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

from flowgp.config.keys import flatten
from flowgp.data.export import printable
from flowgp.plots import relevance, tables
from flowgp.runs.output import Output
from flowgp.tracking import pyfunc

_LIBRARIES = ("flowgp", "torch", "lightning", "ray", "hydra-core", "mlflow", "numpy")


def identity(output: Output, number: int | None) -> tuple[str, list[Param]]:
    """The name and the parameters of a trial's run, or of the parent run for None."""
    if number is None:
        values = {"swept": ", ".join(output.keys), "overrides": output.manifest["overrides"]}
        name = f"sweep over {values['swept']}" if output.keys else "sweep"
    else:
        trial = output.trials[number]
        config = trial.config()
        flat = flatten(config.model_dump(exclude={"output_dir", "dry_run", *config.unused()}))
        values = {key.removesuffix(".name"): value for key, value in flat.items()}
        swept = {k: v for k, v in trial.swept.items() if k.split(".")[0] not in config.unused()}
        values |= {k: v for k, v in swept.items() if v is not None or k not in values}
        chosen = [config.data.name, config.method, *(p.name for p in config.plugins())]
        name = " ".join(f"{key}={_short(values[key])}" for key in swept)
        name = name or " ".join(word for word in chosen if word != "flow")
    params = {_key(key): _text(value)[:6000] for key, value in values.items()}
    return name[:250], [Param(key, value) for key, value in params.items()]


def origin() -> dict[str, str]:
    """The versions, the user, and the git commit of the working directory."""
    found = {f"version.{name}": version(name) for name in _LIBRARIES}
    found |= {"version.python": platform.python_version(), "mlflow.source.name": "flowgp"}
    with contextlib.suppress(OSError, KeyError):
        found["mlflow.user"] = getpass.getuser()
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        found["mlflow.source.git.commit"] = _git("rev-parse", "HEAD")
        found["git.dirty"] = _text(bool(_git("status", "--porcelain", "--untracked-files=no")))
    return found


def about(result: dict[str, Any], info: dict[str, Any]) -> dict[str, Any]:
    kept = ("device", "host", "threads", "data_digest")
    facts = {key: value for key, value in info.items() if key in kept}
    said = [result["error"], *info.get("notes", [])]
    facts |= {"status": result["status"], "error": result["error"] or ""}
    # The UI reads the note as Markdown, but leaves a block of code as it is.
    lines = (line for text in filter(None, said) for line in textwrap.wrap(text, 100))
    return facts | {"mlflow.note.content": "\n".join(f"    {printable(line)}" for line in lines)}


def tags(values: dict[str, Any]) -> list[RunTag]:
    return [RunTag(key, _text(value)[:5000]) for key, value in values.items()]


def stage(
    folder: Path, staged: Path, info: dict[str, Any], with_model: bool, when: int
) -> tuple[list[Metric], dict[str, str]]:
    """Gather a trial's artifacts in `staged`, and return the metrics and tags that sum up θ.

    `theta_log10_median` and `theta_probability` have the covariate's place as their step, so two
    keys let the UI overlay the θ of any runs on one table.
    """
    for name in info["sizes"].keys() - {"model.flowgp"}:
        shutil.copyfile(folder / name, staged / name)
    if "relevance.csv" not in info["sizes"]:
        return [], {}
    table, truth = tables.relevance(folder, info["places"]), tables.true_theta(folder)
    (staged / "theta.png").write_bytes(relevance.png(table, info["threshold"], truth))
    if with_model:
        pyfunc.save(folder / "model.flowgp", staged / "model")
    in_order = table.sort_index()
    series = {
        "theta_log10_median": np.log10(in_order["median"].clip(lower=1e-300)),
        "theta_probability": in_order["probability"],
    }
    metrics = [
        Metric(key, float(value), when, place)
        for key, values in series.items()
        for place, value in enumerate(values, 1)
    ]
    relevant = table["name"][table["probability"] > 0.5]
    metrics.append(Metric("relevant_covariates", len(relevant), when, 0))
    return metrics, {"relevant": ", ".join(relevant[:50])}


def _git(*arguments: str) -> str:
    command = ["git", "--no-optional-locks", *arguments]
    return subprocess.check_output(
        command, stderr=subprocess.DEVNULL, text=True, timeout=10
    ).strip()


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) and len(str(value)) > 10 else _text(value)


def _key(key: str) -> str:
    return re.sub(r"[^\w /.:-]", "_", key)[:250]


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
