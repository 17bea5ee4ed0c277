"""Find outliers, and the correlation of several outputs, from the training rows' residuals."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from flowgp.data.messages import count, location
from flowgp.errors import warn
from flowgp.gp.outputs import SeveralOutputs
from flowgp.gp.sites import LatentProcess
from flowgp.inference.joint import Joint
from flowgp.outcomes.student_t import StudentT
from flowgp.pilot.plan import Outlier

OUTLYING = 6.0
"""A residual is an outlier above this multiple of the typical one."""
DOMINANT_ROW, DOMINANT_ROWS = 0.2, 0.5
"""The shares of the squared residuals with which one outlier, or all, dominate a Gaussian fit."""
DRAWS = 4

Findings = tuple[dict[str, Any], list[str]]
"""Entries for the fit's summary, and warnings."""


@torch.no_grad()
def examine(joint: Joint, z: Tensor, labels: pd.Index) -> Findings:
    """The summary entries and the warnings that the residuals give, under a few of the draws."""
    z = z[np.arange(DRAWS) * len(z) // DRAWS]
    if isinstance(joint.process, LatentProcess):
        is_robust = isinstance(joint.outcome, StudentT)
        return _discounted(joint, joint.process, z, labels) if is_robust else ({}, [])
    remarks = [] if joint.outcome.model.likelihood == "auto" else _dominant(joint, z, labels)
    if not isinstance(joint.process, SeveralOutputs):
        return {}, remarks
    omega = joint.process.between(joint.unpack(z)).mean(0)
    spread = omega.diagonal().sqrt()
    return {"correlation": (omega / spread / spread[:, None]).tolist()}, remarks


def set_aside(labels: pd.Index, outliers: list[Outlier]) -> dict[str, Any]:
    """Name the outliers that the fit has gone without, in a warning and for its summary."""
    warn(
        f"Left out {count(len(labels), 'outlier')}, far from what the other rows predict: "
        f"{_listed(labels, np.arange(len(labels)))}. model.likelihood=gaussian keeps every row."
    )
    _, observed, fitted = map(list, zip(*outliers, strict=True))
    return _table(labels, observed, fitted, [0.0] * len(labels))


def _table(labels: pd.Index, *columns: list[float]) -> dict[str, Any]:
    rows = [label if isinstance(label, int) else str(label) for label in labels.tolist()]
    return {
        "outliers": dict(
            zip(("row", "observed", "fitted", "weight"), (rows, *columns), strict=True)
        )
    }


def _discounted(joint: Joint, process: LatentProcess, z: Tensor, labels: pd.Index) -> Findings:
    """The outliers that Student-t noise has discounted, largest residual first."""
    parameters = joint.unpack(z)
    assert parameters.shape is not None
    fitted = torch.cat(
        [process.fitted(parameters.rows(slice(k, k + 1))) for k in range(DRAWS)]
    ).mean(0)
    scores, nu = (process.y - fitted) / parameters.noise.mean().sqrt(), parameters.shape.mean()
    rows = (
        scores.abs().argsort(descending=True)[: int((scores.abs() > OUTLYING).sum())].cpu().numpy()
    )
    observed, fitted = (joint.outcome.decode(y.cpu().numpy())[rows] for y in (process.y, fitted))
    weights = ((nu + 1) / (nu + scores.square()))[rows]
    table = _table(labels[rows], observed.tolist(), fitted.tolist(), weights.tolist())
    said = f"Discounted {count(len(rows), 'outlier')}: {_listed(labels, rows)}."
    return table, [said] * bool(len(rows))


def _dominant(joint: Joint, z: Tensor, labels: pd.Index) -> list[str]:
    """Warnings about outliers that dominate the squared error of a fit that was to keep them.

    An output with only two values is skipped, since a rare class is no outlier.
    """
    remarks, outputs = [], joint.outcome.names
    scores = joint.process.left_out(joint.unpack(z[:1]))[0].cpu().numpy()
    for k, squares in enumerate(np.square(scores)):
        rows = np.argsort(-squares)[: (squares > OUTLYING**2 * np.quantile(squares, 0.68)).sum()]
        shares = squares[rows] / squares.sum()
        if not len(rows) or len(joint.process.y.view(len(squares), -1)[:, k].unique()) == 2:
            continue
        if shares[0] > DOMINANT_ROW or shares.sum() > DOMINANT_ROWS:
            of = f" of '{outputs[k]}'" if outputs else ""
            remarks.append(
                f"{count(len(rows), 'outlier')}{of} can mislead this fit, with {shares.sum():.0%} "
                f"of its squared error: {_listed(labels, rows)}. Correct any that is a mistake, or "
                "set model.likelihood=auto to leave such rows out."
            )
    return remarks


def _listed(labels: pd.Index, rows: np.ndarray, most: int = 10) -> str:
    more = f" and {len(rows) - most:,} more" * (len(rows) > most)
    return ", ".join(location(labels, row) for row in rows[:most]) + more
