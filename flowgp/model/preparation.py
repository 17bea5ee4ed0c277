"""Prepare the training rows: preprocess, drop duplicates, run the pilot, warp and encode."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from flowgp import outcomes
from flowgp.batching import Work
from flowgp.config.fit import FitSettings
from flowgp.config.recipes import overrides_for
from flowgp.data import replicates, targets
from flowgp.data.conventions import Conventions
from flowgp.data.gaps import Rows
from flowgp.data.messages import count
from flowgp.data.preprocess import Preprocessor
from flowgp.data.targets import Columns, Known, Target
from flowgp.errors import FlowGPError, warn
from flowgp.gp.curves import Basis
from flowgp.gp.noise import Driver, Drivers
from flowgp.model import assembly, choice
from flowgp.model.assembly import Training
from flowgp.model.devices import CPU
from flowgp.outcomes.outcome import OutcomeModel
from flowgp.pilot.plan import Plan


class Prepared(NamedTuple):
    """The encoded training rows, with the preprocessing and the pilot's plan that gave them."""

    preprocessor: Preprocessor
    training: Training
    plan: Plan
    log_jacobian: float
    """Added to a log density of the encoded target, it gives that in the user's units."""
    row_labels: pd.Index
    """The index labels of the training rows, by which warnings name them."""
    set_aside: pd.Index
    """Those of the plan's outliers, if the fit goes without them."""


def prepare(
    x: pd.DataFrame,
    y: Columns,
    groups: np.ndarray | None,
    conventions: Conventions | None,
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
    conventions = (conventions or Conventions()).for_model(model)
    preprocessor = Preprocessor.fit(x, target.values, model.scaling, conventions)
    if named := preprocessor.conventions.reading.known:
        known = Known(named[0], preprocessor.known(x))
    if known:
        target = target._replace(known=known.checked(y.index, model, y.ndim > 1))
    given = preprocessor.in_user_units(x)
    values = preprocessor.filled(given)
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
    rows = Rows(given[kept] if model.gaps == "average" else values, preprocessor.feature_index)
    if plan is None:
        plan = yield from choice.choose(preprocessor, rows, target, units, kind, settings, device)
    preprocessor = preprocessor.warped(plan.covariate_warps, rows.filled())
    preprocessor = preprocessor.indicating(plan.indicators, rows.values)

    far = [outlier.row for outlier in plan.outliers]
    trusted = target.rows(np.delete(np.arange(len(values)), far))
    outcome = kind.fit(trusted, model, plan.warps, units is not None)
    far = [] if kind.is_robust else far
    outcome.dof, outcome.strays = plan.dof, len(far) / len(values)
    fitted = np.delete(np.arange(len(values)), far)
    training = _training(preprocessor, rows, target, units, outcome, plan, fitted)
    drivers = assembly.driver_columns(training.drivers, preprocessor)
    choice.announce(plan, model, target.names, drivers)
    for remark in outcome.remarks(trusted.rows(kind.pilot_rows(trusted)), plan.noise_share):
        warn(remark)
    log_jacobian, labels = outcome.log_jacobian(target.values[fitted]), y.index[kept]
    return Prepared(preprocessor, training, plan, log_jacobian, labels[fitted], labels[far])


def _training(
    preprocessor: Preprocessor,
    rows: Rows,
    target: Target,
    units: np.ndarray | None,
    outcome: OutcomeModel,
    plan: Plan,
    fitted: np.ndarray,
) -> Training:
    """Encode the rows that are to be `fitted`, with the parts that the plan has."""
    x, target = rows.filled(preprocessor.encoded)[fitted], target.rows(fitted)
    y, asked = outcome.encode(target.values), outcome.model.inducing_points
    known = None if target.known is None else outcome.encode_known(target.known)
    precise = y[outcome.pilot_rows(target)]
    if plan.doubt:
        known = np.take(plan.doubt, fitted) * precise.var() + (0 if known is None else known)
    if any(plan.shift):
        y = y - np.take(plan.shift, fitted) * precise.std()
    means = precise.mean() + precise.std() * np.take(plan.means or [0], fitted, mode="clip")
    drivers, encoded = [Driver(*each) for each in plan.drivers], torch.from_numpy(x)
    return Training(
        x,
        y,
        None if units is None else np.unique(units[fitted], return_inverse=True)[1],
        outcome,
        known,
        plan.inducing.points if asked == "auto" else asked,
        Basis.fit(encoded, torch.from_numpy(preprocessor.feature_index)) if plan.curves else None,
        Drivers.fit(drivers, encoded, torch.from_numpy(means)) if drivers else None,
        np.argwhere(rows.absent[fitted]),
    )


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
