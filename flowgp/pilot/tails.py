"""Student-t tails for the predictions, if the leave-one-out errors have them."""

import math
from typing import NamedTuple

import numpy as np

from flowgp.data.densities import log_normal, log_student_t
from flowgp.pilot.candidate import Assessment

DOFS = np.array([[3.5], [5], [8], [15]])
PRICE = 2.0
ROWS_PER_DOF, DOUBTFUL = 10, (5, 20)
"""Noise that varies is less well known: a degree for so many rows a driver, within this range."""


class Tails(NamedTuple):
    dof: float | None
    gain: float
    """The nats over normal errors of the same variance, less the price."""


def dof(fit: Assessment) -> float | None:
    """The predictions' degrees of freedom, or None for normal tails."""
    found, drivers = of(fit).dof or math.inf, len(fit.candidate.drivers)
    if drivers:
        found = min(found, max(len(fit.errors) / ROWS_PER_DOF / drivers, DOUBTFUL[0]))
    return found if found < DOUBTFUL[1] else None


def of(fit: Assessment) -> Tails:
    scores, scales = fit.errors / np.sqrt(fit.variances), np.sqrt(1 - 2 / DOFS)
    logs = log_student_t(scores / scales, DOFS) - np.log(scales)
    gains = (logs - log_normal(scores)).sum(1) - PRICE
    return Tails(float(DOFS[gains.argmax(), 0]), gains.max()) if gains.max() > 0 else Tails(None, 0)
