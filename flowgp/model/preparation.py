"""From the user's rows to those that the process sees, with a note of what was done to them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from flowgp import outcomes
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
    kept, units = _replicates(values, y, groups, preprocessor, model)
    values, y = values[kept], y[kept]
    if plan is None:
        linear = assembly.linear_columns(model, preprocessor)
        columns = sorted(set(preprocessor.numeric) - set(linear)) if model.warp_covariates else []
        choices = Choices(kind.warps(y, model), columns, settings.train.pilot_start)
        with assembly.same_start(0), threadpool_limits(1):  # other threads would change the digits
            plan = choose(preprocessor, values, y, units, settings.kernel.build(), choices)
    preprocessor = preprocessor.warped(plan.covariate_warps, values)
    outcome = kind.fit(y, model, plan.warp, units is not None)
    if said := _transforms(plan):
        warn(said)
    if model.warp == "auto" and model.mean == "linear" and normalising(y):
        warn(
            "The target is skewed, but model.warp=auto leaves it as it is under a linear mean, so "
            "that β stays in your units. model.warp=log would fit its logarithm."
        )
    training = Training(preprocessor.scaled(values), outcome.encode(y), units, outcome)
    return Prepared(preprocessor, training, plan, outcome.log_jacobian(y))


def _replicates(
    values: np.ndarray,
    y: np.ndarray,
    groups: np.ndarray | None,
    preprocessor: Preprocessor,
    model: Model,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows to keep, and the number of each one's unit if some share one."""
    kept = replicates.originals(values, y, groups) if model.replicates else np.arange(len(y))
    if copies := len(y) - len(kept):
        warn(
            f"Left out {count(copies, 'row')} that repeat{'s' * (copies == 1)} an earlier row, "
            "target and all. model.replicates=false keeps copies."
        )
    if groups is not None:
        if len(np.unique(groups)) == 1:
            raise FlowGPError("All training rows are of one unit. Leave the groups out.")
        return kept, replicates.named(groups[kept])
    units = replicates.units(values[kept], preprocessor.feature_index) if model.replicates else None
    if units is not None:
        warn(
            f"The {len(kept):,} rows have {units.max() + 1:,} different sets of covariates, so "
            "identical rows share a noise term. model.replicates=false turns that off."
        )
    return kept, units


def _transforms(plan: Plan) -> str:
    done, switches = [], []
    if plan.warp:
        done.append(f"the target as {plan.warp.formula('y')}")
        switches.append("model.warp=none")
    if names := list(plan.covariate_warps):
        done.append(f"{count(len(names), 'skewed covariate')} ({listing(names)})")
        switches.append("model.warp_covariates=false")
    if not done:
        return ""
    return (
        f"Transformed {' and '.join(done)}. Predictions and scores stay in your units. "
        f"To switch that off: {' '.join(switches)}."
    )
