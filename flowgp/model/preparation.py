"""Prepare the training rows: preprocess, drop duplicates, run the pilot, warp and encode."""

import dataclasses
import sys
from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import torch

from flowgp import outcomes
from flowgp.batching import Request, Work
from flowgp.checks import contract
from flowgp.checks.probe import on_the_cpu
from flowgp.config.data import Reading
from flowgp.config.fit import FitSettings, Model
from flowgp.config.plugin import Kernel
from flowgp.config.recipes import overrides_for
from flowgp.data import replicates, targets
from flowgp.data.conventions import Conventions
from flowgp.data.messages import count, listing
from flowgp.data.preprocess import Preprocessor
from flowgp.data.targets import Columns, Known, Target
from flowgp.errors import FlowGPError, warn
from flowgp.gp.size import candidates
from flowgp.model import assembly
from flowgp.model.assembly import Training
from flowgp.model.devices import CPU
from flowgp.outcomes.outcome import OutcomeModel
from flowgp.pilot import inducing
from flowgp.pilot.climb import Backend
from flowgp.pilot.outliers import suspects
from flowgp.pilot.plan import Choices, Plan, choose
from flowgp.pilot.warps import WarpedColumn


class Prepared(NamedTuple):
    """The encoded training rows, with the preprocessing and the pilot's plan that gave them."""

    preprocessor: Preprocessor
    training: Training
    plan: Plan
    log_jacobian: float
    """Added to a log density of the encoded target, it gives that in the user's units."""
    row_labels: pd.Index
    """The index labels of the training rows, by which warnings name them."""


def prepare(
    x: pd.DataFrame,
    y: Columns,
    groups: np.ndarray | None,
    reading: Reading | None,
    settings: FitSettings,
    plan: Plan | None,
    known: Known | None = None,
    device: torch.device = CPU,
) -> Work[Prepared]:
    """Encode the rows, and warn of what was changed.

    A resumed fit passes its earlier `plan`. Otherwise the pilot makes one, computing on `device`.
    """
    model, kind = settings.model, outcomes.kind(settings.model, several=y.ndim > 1)
    target = targets.checked(y, model)
    for key in (key for key in kind.ignores if key in overrides_for(settings)):
        warn(f"{key} has no effect under model.likelihood={model.likelihood}.")
    conventions = Conventions.of(reading, model)
    preprocessor = Preprocessor.fit(x, target.values, model.scaling, conventions)
    if named := preprocessor.conventions.reading.known:
        known = Known(named[0], preprocessor.known(x))
    if known:
        target = target._replace(known=known.checked(y.index, model, y.ndim > 1))
    values = preprocessor.in_user_units(x)
    kept = (
        _without_duplicates(values, target, groups, kind.is_discrete)
        if model.replicates
        else slice(None)
    )
    values, target = values[kept], target.rows(kept)
    if groups is not None:
        units = _named_units(groups[kept])
    else:
        units = _identical_rows(preprocessor, values) if model.replicates else None
    if plan is None:
        plan = yield from _run_pilot(preprocessor, values, target, units, kind, settings, device)
    preprocessor = preprocessor.warped(plan.covariate_warps, values)
    trusted = target.rows(np.delete(np.arange(len(values)), plan.suspects))
    outcome = kind.fit(trusted, model, plan.warps, units is not None)
    _warn_of_transforms(plan, model, target)
    for remark in outcome.remarks(trusted.rows(kind.pilot_rows(trusted)), plan.noise_share):
        warn(remark)
    encoded = None if target.known is None else outcome.encode_known(target.known)
    rows = preprocessor.scaled(values), outcome.encode(target.values)
    training = Training(*rows, units, outcome, encoded, _inducing_points(plan, model, len(values)))
    return Prepared(
        preprocessor, training, plan, outcome.log_jacobian(target.values), y.index[kept]
    )


def formulas(plan: Plan, outputs: tuple[str, ...]) -> list[str]:
    """The formula of each warp of the target, as text."""
    names = outputs if len(plan.warps) > 1 else ("y",)
    return [warp.formula(name) for name, warp in zip(names, plan.warps, strict=True) if warp]


def _run_pilot(
    preprocessor: Preprocessor,
    values: np.ndarray,
    target: Target,
    units: np.ndarray | None,
    kind: type[OutcomeModel],
    settings: FitSettings,
    device: torch.device,
) -> Work[Plan]:
    """Let the pilot choose the warps, the start, suspected outliers and any inducing points."""
    model, linear = settings.model, assembly.linear_columns(settings.model, preprocessor)
    columns = sorted(set(preprocessor.numeric) - set(linear)) if model.warp_covariates else []
    warps = [kind.warps(y, model, target.known is not None) for y in kind.working_response(target)]
    choices = Choices(warps, columns, settings.train.pilot_start)
    backend, far = (yield _CheckedKernel(settings.kernel, values.shape[1], device)), []
    if kind.is_robust:
        far = yield from suspects(preprocessor, values, target.values, backend)
    rows = np.delete(np.arange(len(values)), far)
    rows = rows[kind.pilot_rows(target.rows(rows))]
    responses = kind.working_response(target.rows(rows))
    units = None if units is None else units[rows]
    plan = yield from choose(preprocessor, values[rows], responses, units, backend, choices)
    plan = dataclasses.replace(plan, suspects=far)
    if model.inducing_points != "auto":
        return plan
    x = preprocessor.warped(plan.covariate_warps, values).scaled(values[rows])
    pairs = zip(responses, plan.warps, strict=True)
    outputs = np.array(
        [WarpedColumn.of(y, [warp], np.arange(len(y))).values[0] for y, warp in pairs]
    )
    covariate, counts = preprocessor.feature_index, candidates(*values.shape)
    choice = yield from inducing.choose(x, covariate, outputs, units, backend, counts)
    return dataclasses.replace(plan, inducing=choice)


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


def _inducing_points(plan: Plan, model: Model, rows: int) -> int | None:
    if model.inducing_points != "auto":
        return model.inducing_points
    if (chosen := plan.inducing.points) and not plan.inducing.suffices:
        warn(
            f"model.inducing_points=auto stops at {chosen:,} for {rows:,} rows, although more may "
            f"predict better. model.inducing_points={2 * chosen} takes up to four times as long."
        )
    return chosen


def _without_duplicates(
    values: np.ndarray, target: Target, groups: np.ndarray | None, is_discrete: bool
) -> np.ndarray:
    """The indices of the rows that are left once exact duplicates are dropped."""
    y, settings = target.summary(), values if target.known is None else np.c_[values, target.known]
    kept = replicates.originals(settings, y, groups, is_discrete)
    if copies := len(y) - len(kept):
        warn(
            f"Left out {count(copies, 'row')} that repeat{'s' * (copies == 1)} an earlier row, "
            "target and all. model.replicates=false keeps copies."
        )
    if replicates.targets_repeat(y[kept]):
        warn(
            "Most values of the target occur more than once, in rows that are not identical. If "
            "rows were entered twice, drop the column that tells them apart, such as a row number."
        )
    return kept


def _named_units(groups: np.ndarray) -> np.ndarray | None:
    """The index of each row's unit, or None if no two rows share one."""
    names, index = np.unique(groups, return_inverse=True)
    if len(names) == 1:
        raise FlowGPError("All training rows are of one unit. Leave the groups out.")
    return index if len(names) < len(groups) else None


def _identical_rows(preprocessor: Preprocessor, values: np.ndarray) -> np.ndarray | None:
    """Unit indices that group rows with identical covariates, or None if no noise is shared."""
    index = replicates.numbered(values)
    first = np.unique(index, return_index=True)[1]
    if len(first) == len(values):
        return None
    said = f"The {len(values):,} rows have {len(first):,} different sets of covariates"
    if replicates.is_design(preprocessor.scaled(values[first]), preprocessor.feature_index):
        warn(
            f"{said}, which are taken for a design with independent replicates. If identical rows "
            "share noise, name their units in data.groups."
        )
        return None
    warn(f"{said}, so identical rows share a noise term. model.replicates=false turns that off.")
    return index


def _warn_of_transforms(plan: Plan, model: Model, target: Target) -> None:
    done = {}
    if warped := formulas(plan, target.names):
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
