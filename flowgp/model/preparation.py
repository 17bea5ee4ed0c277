"""From the user's rows to those that the process sees, with a note of what was done to them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from flowgp import outcomes
from flowgp.checks import contract
from flowgp.config.data import Reading
from flowgp.config.fit import FitSettings, Model
from flowgp.data import replicates
from flowgp.data.conventions import Conventions
from flowgp.data.messages import count, listing
from flowgp.data.preprocess import Preprocessor
from flowgp.errors import FlowGPError, warn
from flowgp.model import assembly
from flowgp.model.assembly import Training
from flowgp.pilot.plan import Choices, Plan, choose
from flowgp.pilot.warps import normalising


class Prepared(NamedTuple):
    preprocessor: Preprocessor
    training: Training
    plan: Plan
    log_jacobian: float
    """What takes a log density of the encoded target to the user's units."""


def prepare(
    x: pd.DataFrame,
    y: np.ndarray,
    groups: np.ndarray | None,
    reading: Reading | None,
    settings: FitSettings,
    plan: Plan | None,
) -> Prepared:
    """A resumed fit gives the `plan` that it has trained under."""
    model, kind = settings.model, outcomes.kind(settings.model)
    y = kind.checked(y)
    preprocessor = Preprocessor.fit(x, y, model.scaling, Conventions.of(reading, model))
    values = preprocessor.in_user_units(x)
    kept = _originals(values, y, groups) if model.replicates else slice(None)
    values, y = values[kept], y[kept]
    if groups is not None:
        units = _named_units(groups[kept])
    else:
        units = _identical_rows(preprocessor, values) if model.replicates else None
    if plan is None:
        linear = assembly.linear_columns(model, preprocessor)
        columns = sorted(set(preprocessor.numeric) - set(linear)) if model.warp_covariates else []
        choices = Choices(kind.warps(y, model), columns, settings.train.pilot_start)
        contract.require([settings.kernel], 0, values.shape[1], len(preprocessor.names))
        with assembly.same_start(0), threadpool_limits(1):  # other threads would change the digits
            plan = choose(preprocessor, values, y, units, settings.kernel.build(), choices)
    preprocessor = preprocessor.warped(plan.covariate_warps, values)
    outcome = kind.fit(y, model, plan.warp, units is not None)
    _note_transforms(plan, model, y)
    training = Training(preprocessor.scaled(values), outcome.encode(y), units, outcome)
    return Prepared(preprocessor, training, plan, outcome.log_jacobian(y))


def _originals(values: np.ndarray, y: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    kept = replicates.originals(values, y, groups)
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
    """The number of each row's unit, or None if no two rows share one."""
    names, index = np.unique(groups, return_inverse=True)
    if len(names) == 1:
        raise FlowGPError("All training rows are of one unit. Leave the groups out.")
    return index if len(names) < len(groups) else None


def _identical_rows(preprocessor: Preprocessor, values: np.ndarray) -> np.ndarray | None:
    """The same for the units that identical rows make."""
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


def _note_transforms(plan: Plan, model: Model, y: np.ndarray) -> None:
    done = {}
    if plan.warp:
        done["model.warp=none"] = f"the target as {plan.warp.formula('y')}"
    if names := list(plan.covariate_warps):
        listed = f"{count(len(names), 'skewed covariate')} ({listing(names)})"
        done["model.warp_covariates=false"] = listed
    if done:
        beta = (
            ", but β is for the transformed target" if plan.warp and model.mean == "linear" else ""
        )
        warn(
            f"Transformed {' and '.join(done.values())}. Predictions and scores stay in your "
            f"units{beta}. To switch that off: {' '.join(done)}."
        )
    if model.warp == "auto" and model.mean == "linear" and normalising(y):
        warn(
            "The target is skewed, but model.warp=auto leaves it as it is under a linear mean, so "
            "that β stays in your units. model.warp=log would fit its logarithm."
        )
