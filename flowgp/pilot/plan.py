"""Choose the warps of the target and the covariates, and where inference starts.

The choice depends on the rows, the kernel and the `model` settings alone. So fits that differ in
the prior, the flow, the method or the seed work on the same transformed rows.
"""

import dataclasses
import itertools
import json
from typing import NamedTuple, Self

import numpy as np

from flowgp.batching import Work
from flowgp.data.preprocess import Preprocessor
from flowgp.data.scaling import is_skewed
from flowgp.data.warp import Warp
from flowgp.inference.joint import Start
from flowgp.pilot.climb import MOST_ROWS, Backend, Climb, Climber, Point, Precision
from flowgp.pilot.inducing import EXACT_FIT, InducingChoice
from flowgp.pilot.lengthscales import try_short_lengthscales
from flowgp.pilot.warps import WarpedColumn, normalising, rounded

ROUNDS = 4
EXACT = 1e-3
"""The leave-one-out error, in standard deviations, below which the target needs no warp."""
SHORT, SMOOTH = 1.5, 30.0
"""Training from the default start does not reach a θ above SHORT, or an amplitude above SMOOTH."""
QUIET = 0.01
"""The noise variance above which a point estimate overstates how smooth the function is."""
MODERATE, LONG = 10.0, 0.3
"""A head start rescales θ to keep v·θ at the amplitude MODERATE, and caps it at LONG."""


@dataclasses.dataclass(frozen=True)
class Plan:
    """The pilot's decisions. Checkpoints store them, so that a resumed fit keeps them."""

    warps: list[Warp | None] = dataclasses.field(default_factory=lambda: [None])
    """The warp of each output, or None for the identity."""
    covariate_warps: dict[str, Warp] = dataclasses.field(default_factory=dict)
    start: Start | None = None
    noise_share: float | None = None
    """The share of the target's variance that the pilot estimates to be noise."""
    suspects: list[int] = dataclasses.field(default_factory=list)
    """The indices of suspected outliers, if the likelihood is robust to them."""
    inducing: InducingChoice = EXACT_FIT
    """The result of `model.inducing_points=auto`."""

    def to_json(self) -> str:
        return json.dumps(dataclasses.asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Parse `to_json`'s text. An empty one, from a fit without a pilot, gives the defaults."""
        if not text:
            return cls()
        stored = json.loads(text)
        named = {name: Warp(**values) for name, values in stored["covariate_warps"].items()}
        warps, start = [warp and Warp(**warp) for warp in stored["warps"]], stored["start"]
        rest = (
            stored["noise_share"],
            stored["suspects"],
            InducingChoice(*stored.get("inducing", [])),
        )
        return cls(warps, named, start and Start(*start), *rest)


class Choices(NamedTuple):
    """What the pilot may choose from."""

    warps: list[list[Warp | None]]
    """The candidate warps of each output. The first is kept unless another is clearly better."""
    columns: list[int]
    """The encoded columns that may be warped."""
    start: bool
    """Whether to propose a start for inference."""


def choose(
    preprocessor: Preprocessor,
    values: np.ndarray,
    outputs: np.ndarray,
    units: np.ndarray | None,
    backend: Backend,
    choices: Choices,
) -> Work[Plan]:
    """Run the pilot on the rows `values`, in the user's units, and `outputs`, as (outputs, rows).

    Each output chooses its own warp, and the one with the clearest signal chooses the rest.

    A skewed covariate is offered twice, as it is and warped, and the sparsity penalty picks one.
    If it picks neither, the warped one stays, since it lets no single row stand far out.
    """
    skewed = itertools.compress(choices.columns, is_skewed(values[:, choices.columns]))
    offers = {k: warp for k in skewed if (warp := normalising(values[:, k]))}
    if not (offers or choices.start or max(map(len, choices.warps)) > 1):
        return Plan([warps[0] for warps in choices.warps])
    rows = np.sort(np.random.default_rng(0).permutation(len(values))[:MOST_ROWS])
    named = {preprocessor.labels[k]: warp for k, warp in offers.items()}
    plain = preprocessor.scaled(values[rows])
    warped = preprocessor.warped(named, values).scaled(values[rows])[:, list(offers)]
    count, twice = len(preprocessor.names), preprocessor.feature_index[list(offers)]
    climber = Climber(
        rounded(np.c_[plain, warped]),
        np.r_[preprocessor.feature_index, count + np.arange(len(offers))],
        backend,
        None if units is None else np.unique(units[rows], return_inverse=True)[1],
    )
    versions = [WarpedColumn.of(*pair, rows) for pair in zip(outputs, choices.warps, strict=True)]
    fits = []
    for each in versions:
        fits.append((yield from _best(climber, each)))
    targets, (best, point) = max(zip(versions, fits, strict=True), key=lambda p: p[1].point.gain)

    theta, by_warped = np.split(point.theta.copy(), [count])
    prefers_warped = dict(zip(named, by_warped >= theta[twice], strict=True))
    theta[twice] += by_warped
    start = None
    if choices.start and climber.is_clear(targets.values[best], point):
        start = _start(point._replace(theta=theta), units is not None, len(rows) == len(values))
    return Plan(
        [warps[fit.version] for warps, fit in zip(choices.warps, fits, strict=True)],
        {name: warp for name, warp in named.items() if prefers_warped[name]},
        start,
        round(float(point.noise), 4),
    )


class _Fit(NamedTuple):
    version: int
    """The index of the target's warp that the point was fitted under."""
    point: Point


def _best(climber: Climber, targets: WarpedColumn) -> Work[_Fit]:
    """The target's warp with the highest gain, searched from the default and the most normal one.

    The marginal likelihood undervalues a very smooth function that takes most rows to learn. So the
    default warp is kept for such a function if its leave-one-out density is higher. It is also kept
    if its fit is nearly exact, where only rounding tells the warps apart.
    """
    firsts, refined = [], []
    for version in sorted({0, int(targets.credit.argmax())}):
        y = targets.values[version]
        point = yield from try_short_lengthscales(climber, y, (yield from climber.first(y)))
        firsts.append(_Fit(version, point))
        refined.append((yield from _alternate(climber, targets, firsts[-1])))
    best = max(refined, key=lambda fit: fit.point.gain + targets.credit[fit.version])
    plain = firsts[0]

    def left_out(fit: _Fit) -> Work[float]:
        y = targets.values[fit.version]
        return (yield from climber.leave_one_out(y, fit.point)) + targets.credit[fit.version]

    if best.version == 0:
        return best
    if (density := (yield from left_out(plain))) > targets.values.shape[1] * (-np.log(EXACT) - 0.5):
        return plain
    is_smooth = plain.point.amplitude >= SMOOTH
    return plain if is_smooth and density > (yield from left_out(best)) else best


def _alternate(climber: Climber, targets: WarpedColumn, fit: _Fit) -> Work[_Fit]:
    """Alternate between the best warp at the point, and the best point for that warp."""
    for _ in range(ROUNDS if len(targets.credit) > 1 else 0):
        precision = yield Precision(climber, fit.point)
        squares = (targets.values @ precision * targets.values).sum(1)
        with np.errstate(divide="ignore", invalid="ignore"):
            better = int(np.argmax(targets.credit - targets.values.shape[1] / 2 * np.log(squares)))
        if better == fit.version or not (squares >= 0).all():
            break
        y = targets.values[better]
        point = yield Climb(climber, fit.point, y)
        fit = _Fit(better, (yield from try_short_lengthscales(climber, y, point)))
    return fit


def _start(point: Point, has_units: bool, saw_all_rows: bool) -> Start | None:
    """A start at this point, with no θ at zero, or None if the default start will do."""
    noise, is_long = point.noise + has_units * point.unit_noise, point.theta.max() < SHORT
    if is_long and point.amplitude < SMOOTH:
        return None
    if is_long and noise > QUIET:
        return _head_start(point) if saw_all_rows else None
    idle = min(1 / len(point.theta), 0.1 * point.theta.max() + 1e-3, 0.1 / point.amplitude)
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
