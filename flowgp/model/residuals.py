"""Find outliers, and the correlation of several outputs, from the training rows' residuals."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from flowgp.data.messages import count
from flowgp.data.targets import location
from flowgp.gp.outputs import SeveralOutputs
from flowgp.gp.sites import LatentProcess
from flowgp.inference.joint import Joint
from flowgp.outcomes.student_t import StudentT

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
    scores = joint.process.left_out(joint.unpack(z[:1]))[0].cpu().numpy()
    remarks = _dominant(scores, labels, joint)
    if not isinstance(joint.process, SeveralOutputs):
        return {}, remarks
    omega = joint.process.between(joint.unpack(z)).mean(0)
    spread = omega.diagonal().sqrt()
    return {"correlation": (omega / spread / spread[:, None]).tolist()}, remarks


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
    table = {
        "row": [label if isinstance(label, int) else str(label) for label in labels[rows].tolist()],
        "observed": joint.outcome.decode(process.y.cpu().numpy())[rows].tolist(),
        "fitted": joint.outcome.decode(fitted.cpu().numpy())[rows].tolist(),
        "weight": ((nu + 1) / (nu + scores.square()))[rows].tolist(),
    }
    said = f"Discounted {count(len(rows), 'outlier')}: {_listed(labels, rows)}."
    return {"outliers": table}, [said] * bool(len(rows))


def _dominant(scores: np.ndarray, labels: pd.Index, joint: Joint) -> list[str]:
    """Warnings about outliers that dominate a Gaussian fit's squared error.

    `scores` are the errors on left-out rows, as (outputs, rows). An output with only two values is
    skipped, since a rare class is no outlier.
    """
    remarks, outputs = [], joint.outcome.names
    remedy = f"set model.likelihood=student_t{', for that output alone,' * bool(outputs)}"
    remedy = remedy if joint.process.known is None else "raise their noise_sd"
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
                f"{remedy} to discount such rows."
            )
    return remarks


def _listed(labels: pd.Index, rows: np.ndarray, most: int = 10) -> str:
    more = f" and {len(rows) - most:,} more" * (len(rows) > most)
    return ", ".join(location(labels, row) for row in rows[:most]) + more
