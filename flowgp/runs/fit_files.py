"""What a fitted model leaves behind: the fields of its result, and its files by name."""

import math
import platform
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from flowgp.config.keys import Tree
from flowgp.data.columns import label
from flowgp.data.dataset import Dataset
from flowgp.data.export import to_csv
from flowgp.errors import NumericalError, warn
from flowgp.model import oracle, storage
from flowgp.model.posterior import Posterior
from flowgp.outcomes.outcome import OutcomeModel
from flowgp.outcomes.several import suffixes
from flowgp.plots import theta_png
from flowgp.runs import chosen, metrics
from flowgp.runs.folder import clearly_nonzero
from flowgp.runs.payload import CHOICES, FIELDS, Info, downsampled

if TYPE_CHECKING:
    from flowgp.runs.baseline import Baseline

Left = tuple[Tree, dict[str, bytes]]


def of_posterior(model: Posterior, data: Dataset, title: str, info: Info) -> Left:
    """Records in `info` how to read the tables. `title` heads `theta.png`."""
    summary, relevance, truth = model.summary, model.relevance(), _true_theta(model, data)
    values = {name: summary.get(name) for name in FIELDS} | {"lpds_oracle": _oracle(data)}
    if bad := [k for k, x in values.items() if isinstance(x, float) and not math.isfinite(x)]:
        raise NumericalError(f"The fit's {bad[0]} is not finite. Try a lower train.lr.")
    values["chosen"] = chosen.described(summary)
    values["status"] = "stopped" if summary["stopped"] else "finished"
    if data.active is not None:
        values |= metrics.of_selection(_called(model, relevance), data.active)
    tables = _tables(model, data) | {"relevance.csv": relevance}
    if truth is not None:
        values |= metrics.of_intervals(relevance, truth)
        tables["true_theta.csv"] = truth.rename_axis("name").reset_index(name="theta")

    for name in ("device", "signal", "recoveries", *CHOICES):
        setattr(info, name, summary[name])
    info.device_name = _device_name(model.z.device)
    index = {name: j for j, name in enumerate(model.preprocessor.covariates)}
    info.places, info.threshold = [index[name] for name in relevance["name"]], model.threshold
    files = {name: to_csv(table) for name, table in tables.items()}
    try:
        placed = relevance.set_axis(info.places)
        files["theta.png"] = theta_png.draw(placed, model.threshold, truth, title)
    except OSError as error:  # a font that this machine lacks must not cost the fit
        warn(f"theta.png could not be drawn: {error}")
    return values, files | {"model.flowgp": storage.dumps(model)}


def of_baseline(model: "Baseline", data: Dataset, seconds: float, info: Info) -> Left:
    settings = model.outcome.model
    info.likelihood = "gaussian" if settings.is_gaussian else settings.likelihood
    info.device, info.device_name = "cpu", _device_name(torch.device("cpu"))
    values = {"status": "finished", "fit_seconds": seconds, "chosen": info.likelihood}
    values["lpds_oracle"] = _oracle(data)
    if data.active is not None and (called := model.selected()) is not None:
        values |= metrics.of_selection(called, data.active)
    return values, {name: to_csv(table) for name, table in _predictions(model, data).items()}


def describe_target(outcome: OutcomeModel, data: Dataset, info: Info) -> None:
    """Record the target's classes or outputs, and its mean."""
    info.target_means = np.atleast_1d(outcome.numbers(data.y_train).mean(0)).tolist()
    if outcome.model.likelihood == "bernoulli":
        info.classes = [*map(label, outcome.names)]
    else:
        info.outputs = dict(zip(suffixes(outcome.names), outcome.names, strict=True))


def _tables(model: Posterior, data: Dataset) -> dict[str, pd.DataFrame]:
    tables = {"posterior.csv": model.draws()} | _predictions(model, data)
    if (outliers := model.summary.get("outliers")) is not None:
        tables["outliers.csv"] = pd.DataFrame(outliers)
    if correlation := model.summary.get("correlation"):
        matrix = pd.DataFrame(correlation, *[list(model.outcome.names)] * 2)
        tables["correlation.csv"] = matrix.reset_index(names="output", allow_duplicates=True)
    if model.settings.model.mean == "linear":
        tables["coefficients.csv"] = model.coefficients()
    if curve := downsampled(model.curve.tolist(), model.settings):
        tables["elbo.csv"] = pd.DataFrame(curve, columns=["step", "elbo"])
    return tables


def _predictions(model: "Posterior | Baseline", data: Dataset) -> dict[str, pd.DataFrame]:
    if not len(data.y_test):
        return {}
    return {"predictions.csv": pd.DataFrame(model.held_out(data.x_test, data.y_test))}


def _called(model: Posterior, relevance: pd.DataFrame) -> pd.Series:
    """Which columns are relevant, or have a coefficient in a linear mean that is clearly not 0."""
    called, encoding = model.by_column(relevance) > 0.5, model.preprocessor
    labels = clearly_nonzero(model.coefficients())["name"]
    owners = (encoding.covariates[encoding.feature_index[encoding.labels.index(x)]] for x in labels)
    return called | called.index.isin(list(owners))


def _true_theta(model: Posterior, data: Dataset) -> pd.Series | None:
    """The true θ of the covariates as the kernel sees them."""
    if data.true_theta is None:
        return None
    encoding = model.preprocessor
    spread = encoding.scale.copy()
    warped = [k for k in encoding.numeric if encoding.labels[k] in encoding.warps]
    spread[warped] = encoding.unscaled(model.x)[:, warped].std(0)
    firsts = encoding.feature_index.searchsorted(range(len(encoding.names)))
    return data.true_theta[encoding.names] * spread[firsts] ** 2


def _oracle(data: Dataset) -> float | None:
    return oracle.lpds(data) if data.simulator else data.lpds_oracle


def _device_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
