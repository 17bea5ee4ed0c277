"""Run the pilot under a fit's settings, and say what it has chosen."""

import dataclasses
import functools
import sys
from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np
import torch

from flowgp.batching import Request, Work
from flowgp.checks import contract
from flowgp.checks.probe import on_the_cpu
from flowgp.config.fit import FitSettings, Model
from flowgp.config.plugin import Kernel
from flowgp.data.gaps import Rows
from flowgp.data.messages import count, listing
from flowgp.data.preprocess import Preprocessor
from flowgp.data.targets import Target
from flowgp.errors import warn
from flowgp.model import assembly, memory
from flowgp.outcomes.outcome import OutcomeModel
from flowgp.pilot import inducing, search, tails
from flowgp.pilot.candidate import Allowed, Assessment, Sample, Table
from flowgp.pilot.climber import Backend
from flowgp.pilot.offers import Offers
from flowgp.pilot.plan import Outlier, Plan

_ASKED = {"auto": None, True: True, "varying": True, False: False, "constant": False}


def choose(
    preprocessor: Preprocessor,
    rows: Rows,
    target: Target,
    units: np.ndarray | None,
    kind: type[OutcomeModel],
    settings: FitSettings,
    device: torch.device,
) -> Work[Plan]:
    """Each output chooses its own warp and outliers. The one with the clearest signal, the rest."""
    model, linear = settings.model, assembly.linear_columns(settings.model, preprocessor)
    warpable = sorted(set(preprocessor.numeric) - set(linear)) if model.warp_covariates else []
    offers, responses = Offers(preprocessor, rows, warpable), kind.working_response(target)
    allowed = _allowed(model, kind, len(responses))
    warps_of = functools.partial(kind.warps, model=model, has_known=target.known is not None)
    n, columns = rows.values.shape
    counts = [size.inducing for size in memory.sizes(n, columns, settings)]
    backend = yield _CheckedKernel(settings.kernel, columns, device)

    warps = [*map(warps_of, responses)] if not allowed.outliers else []
    has_parts = (
        allowed.curves is not False or allowed.varying_noise is not False or allowed.outliers
    )
    has_choices = offers.skewed or len(rows.incomplete) or len(counts) > 1
    has_choices = has_choices or any(len(each) > 1 for each in warps)
    if not (has_parts or has_choices or settings.train.pilot_start):
        return Plan([warp for (warp,) in warps])

    table = Table(
        offers.encoded(),
        offers.covariate,
        backend,
        allowed,
        kind.pilot_rows(target),
        units,
        target.known if kind.has_row_noise else None,
        rows.incomplete,
        offers.completed,
        range(offers.plain.width, len(offers.plain.feature_index)),
    )
    fits = []
    for y in responses:
        fits.append((yield from search.best(Sample(table, y, warps_of))))
    best = max((fit.candidate for fit in fits), key=lambda each: each.point.gain)
    plan = offers.plan(best)
    has_tails = model.likelihood == "auto" and model.process == "gaussian" and len(fits) == 1
    return dataclasses.replace(
        plan,
        warps=[fit.candidate.sample.warps[fit.candidate.version] for fit in fits],
        start=plan.start if settings.train.pilot_start else None,
        outliers=_outliers(fits),
        dof=tails.dof(fits[0]) if has_tails else None,
        inducing=(yield from inducing.choose(best, counts)),
    )


def formulas(plan: Plan, outputs: tuple[str, ...]) -> list[str]:
    """The formula of each warp of the target, as text."""
    names = outputs if len(plan.warps) > 1 else ("y",)
    return [warp.formula(name) for name, warp in zip(names, plan.warps, strict=True) if warp]


def announce(plan: Plan, model: Model, outputs: tuple[str, ...], drivers: list[str]) -> None:
    """Say what was transformed, and which parts `auto` has added."""
    done = {}
    if warped := formulas(plan, outputs):
        done["model.warp=none"] = f"the target as {', '.join(warped)}"
    if names := list(plan.covariate_warps):
        listed = f"{count(len(names), 'skewed covariate')} ({listing(names)})"
        done["model.warp_covariates=false"] = listed
    if done:
        beta = ", but β is for the transformed target" if warped and model.mean == "linear" else ""
        warn(
            f"Transformed {' and '.join(done.values())}. Predictions and scores stay in your "
            f"units{beta}. To switch that off: {' '.join(done)}."
        )
    chosen, points = {}, plan.inducing.points
    if plan.curves and model.additive == "auto":
        chosen["model.additive=false"] = "a curve for each covariate"
    if drivers and model.noise == "auto":
        chosen["model.noise=constant"] = f"noise that varies with {listing(drivers)}"
    if plan.dof and not drivers:
        chosen["model.likelihood=gaussian"] = "heavy tails"
    if plan.indicators:
        chosen["model.gaps=fill"] = f"an effect of lacking {listing(plan.indicators)}"
    if points and model.inducing_points == "auto":
        chosen["model.inducing_points=null"] = f"{points:,} inducing points"
    if chosen:
        warn(f"Chose {' and '.join(chosen.values())}. To do without: {' '.join(chosen)}.")
    if points and not plan.inducing.suffices:
        warn(
            f"model.inducing_points=auto stops at {points:,}, although more may predict better. "
            f"model.inducing_points={2 * points} takes up to four times as long."
        )


def _allowed(model: Model, kind: type[OutcomeModel], outputs: int) -> Allowed:
    if model.noise == "varying" and not kind.has_row_noise:
        warn(f"model.likelihood={model.likelihood} has no noise that varies, so it goes without.")
    return Allowed(
        curves=_ASKED[model.additive],
        varying_noise=kind.has_row_noise and _ASKED[model.noise],
        outliers=kind.is_robust or model.likelihood == "auto",
        doubt=kind.has_row_noise,
        means=outputs == 1,
    )


def _outliers(fits: list[Assessment]) -> list[Outlier]:
    found: dict[int, tuple[float, Outlier]] = {}
    for fit in fits:
        sample, version = fit.candidate.sample, fit.candidate.version
        for row in sample.outliers:
            fitted = float(sample.in_units(version, fit.predictions[0][[row]])[0])
            distance = abs(sample.y[row] - fitted) / sample.versions.scale[0]
            found[row] = distance, Outlier(row, float(sample.y[row]), float(f"{fitted:.3g}"))
    return [outlier for _, outlier in sorted(found.values(), reverse=True)]


@dataclasses.dataclass(eq=False)
class _CheckedKernel(Request):
    """Asks for the pilot's `Backend`, so that like fits check and build their kernel once."""

    stage = 0
    section: Kernel
    columns: int
    device: torch.device

    @property
    def key(self) -> Hashable:
        return id(self.section.factory), repr(self.section)

    def shape(self) -> Hashable:
        return self.key, self.columns, self.device

    def capacity(self) -> int:
        return sys.maxsize

    @classmethod
    def answer(cls, requests: Sequence[Self]) -> list[Backend]:
        first = requests[0]
        contract.require([first.section], 0, first.columns, 0)
        with on_the_cpu(0, torch.float64):
            kernel = first.section.build()
        if isinstance(kernel, torch.nn.Module):
            kernel.to(first.device, torch.float64)
        return [Backend(kernel, first.key, first.device)] * len(requests)
