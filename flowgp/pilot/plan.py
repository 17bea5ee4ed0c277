"""What the pilot has chosen: the warps, the model's parts, and where inference starts.

The choice depends on the rows, the kernel and the `model` settings alone. So fits that differ in
the prior, the flow, the method or the seed have the same model of the same transformed rows.
"""

import dataclasses
import json
from dataclasses import field
from typing import NamedTuple, Self

import numpy as np

from flowgp.data.warp import Warp
from flowgp.inference.joint import Start
from flowgp.pilot.candidate import Candidate
from flowgp.pilot.climb import is_clear
from flowgp.pilot.climber import Point
from flowgp.pilot.inducing import EXACT_FIT, InducingChoice
from flowgp.pilot.warps import SMOOTH

SHORT = 1.5
"""Training from the default start does not reach a θ above this, or an amplitude above SMOOTH."""
QUIET = 0.01
"""The noise variance above which a point estimate overstates how smooth the function is."""
MODERATE, LONG = 10.0, 0.3
"""A head start rescales θ to keep v·θ at the amplitude MODERATE, and caps it at LONG."""


class Outlier(NamedTuple):
    row: int
    observed: float
    fitted: float


@dataclasses.dataclass(frozen=True)
class Plan:
    """The pilot's decisions. Checkpoints store them, so that a resumed fit keeps them."""

    warps: list[Warp | None] = field(default_factory=lambda: [None])
    """The warp of each output, or None for the identity."""
    covariate_warps: dict[str, Warp] = field(default_factory=dict)
    start: Start | None = None
    noise_share: float | None = None
    """The share of the target's variance that the pilot estimates to be noise."""
    outliers: list[Outlier] = field(default_factory=list)
    """The furthest first."""
    inducing: InducingChoice = EXACT_FIT
    """The result of `model.inducing_points=auto`."""
    indicators: list[str] = field(default_factory=list)
    """The columns whose being missing is a covariate of its own."""
    curves: bool = False
    drivers: list[list[int]] = field(default_factory=list)
    """Each `gp.noise.Driver` of the noise."""
    means: list[float] = field(default_factory=list)
    """Each row's leave-one-out mean if a driver reads it, for the standardised target."""
    doubt: list[float] = field(default_factory=list)
    """The variance that missing covariates add to each row's noise, likewise."""
    shift: list[float] = field(default_factory=list)
    """What they add to its target."""
    dof: float | None = None
    """The degrees of freedom of the predictions, if they have Student-t tails."""

    def to_json(self) -> str:
        return json.dumps(dataclasses.asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        stored = json.loads(text)
        typed = {
            "warps": [warp and Warp(**warp) for warp in stored["warps"]],
            "covariate_warps": {k: Warp(**warp) for k, warp in stored["covariate_warps"].items()},
            "start": stored["start"] and Start(*stored["start"]),
            "outliers": [Outlier(*each) for each in stored["outliers"]],
            "inducing": InducingChoice(*stored["inducing"]),
        }
        return cls(**stored | typed)


def start(model: Candidate, theta: np.ndarray, slopes: list[float]) -> Start | None:
    """Where inference starts, or None if the default start will do.

    `theta` and `slopes` are the candidate's, for the covariates and drivers that the fit will have.
    """
    point = model.point._replace(theta=theta)
    parts = [*np.log(point.curves or []).round(1), *np.round(slopes, 1)]
    found = None
    if point.curves or is_clear(model.climber, model.y, model.point):
        saw_all_rows = len(model.table.rows) == model.table.precise.sum()
        found = _start(point, model.table.units is not None, saw_all_rows)
    return (found or Start([], {}))._replace(parts=[*map(float, parts)]) if parts else found


def _start(point: Point, has_units: bool, saw_all_rows: bool) -> Start | None:
    """A start at this point, with no θ at zero."""
    noise, is_long = point.noise + has_units * point.unit_noise, point.theta.max() < SHORT
    if is_long and not point.curves:
        if point.amplitude < SMOOTH:
            return None
        if noise > QUIET:
            return _head_start(point) if saw_all_rows else None
    idle = min(1 / len(point.theta), 0.1 * point.theta.max() + 1e-3, 0.1 / point.amplitude)
    if point.curves:
        idle = min(noise, 1) / len(point.theta) / (point.amplitude + point.curve_variance)
    variances = {"amplitude": point.amplitude, "sigma2": noise}
    return Start(
        np.log(point.theta.clip(min=idle)).round(1).tolist(),
        {name: float(np.log(max(value, 1e-6)).round(1)) for name, value in variances.items()},
    )


def _head_start(point: Point) -> Start:
    """The default start, with a larger θ for the covariates that this point uses.

    Training would often switch off one that has no linear effect before it has found the curve.
    """
    theta = (point.theta * point.amplitude / MODERATE).clip(max=LONG)
    return Start(np.log(theta.clip(min=1 / len(theta))).round(1).tolist(), {})
