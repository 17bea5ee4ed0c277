"""Fit a model to rows under given settings. The command, sweeps and the estimators call this."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning import Callback

from flowgp import batching, machine
from flowgp.checks.probe import tolerance
from flowgp.config.fit import VARIATIONAL, FitSettings
from flowgp.data.conventions import Conventions
from flowgp.data.targets import Columns, Known, as_columns
from flowgp.errors import warn
from flowgp.gp.effort import suitable_threads
from flowgp.inference import checkpoints, max_likelihood, nuts, variational
from flowgp.inference.callbacks import require_usable
from flowgp.inference.family import Family
from flowgp.inference.joint import Joint
from flowgp.inference.result import Inference, Progress
from flowgp.inference.run import Task
from flowgp.inference.step_plan import Draws
from flowgp.model import assembly, choice, devices, duration, memory, residuals
from flowgp.model.posterior import Posterior
from flowgp.model.preparation import prepare
from flowgp.pilot.plan import Plan

ProgressCallback = Callable[[Progress, Callable[[], Posterior]], bool]
"""Called with the progress and a function that gives the current model. True stops the fit."""

POOR_K, POOR_SPREAD = 0.7, 0.3
RECOVERIES = {
    "jitter": "draws given jitter",
    "skipped": "steps skipped",
    "dropped": "posterior draws dropped",
    "memory": "halvings of the chunks for lack of GPU memory",
}


def fit(*arguments: Any, **options: Any) -> Posterior:
    """`fitting`, as a batch of one."""
    return batching.alone(fitting(*arguments, **options))


def fitting(
    x: pd.DataFrame,
    y: Columns | np.ndarray,
    settings: FitSettings,
    on_progress: ProgressCallback = lambda progress, model: False,
    checkpoint: bytes | None = None,
    gpu_share: float = 1.0,
    callbacks: Sequence[Callback] = (),
    groups: np.ndarray | None = None,
    conventions: Conventions | None = None,
    known: Known | None = None,
    fits: int = 1,
    x_test: pd.DataFrame | None = None,
) -> batching.Work[Posterior]:
    """Fit the model, and warn of whatever the user should know about the result.

    `checkpoint` resumes an earlier fit. `gpu_share` is the part of a GPU's memory that the fit
    should stay within. Lightning's `callbacks` see the evidence lower bound (ELBO) as `elbo`, in
    the target's units, and may end the fit. Rows with the same number in `groups` are of one unit.
    `known` is each row's exposure or known noise, unless `conventions` name a column for that.
    `fits` is the number of fits like this one that run together, which decides on a GPU.
    The model keeps its prediction for `x_test`, which those fits compute together too.
    """
    started, train = batching.spent(), settings.train
    settings = settings.completed()
    require_usable(callbacks)
    if callbacks and settings.method not in VARIATIONAL:
        warn(f"method={settings.method} does not run Lightning, so the callbacks are not called.")
    memory.require(len(x), x.shape[1], settings, machine.memory_bytes())
    device = devices.choose(settings, len(x), x.shape[1], fits)
    saved = checkpoints.loads(checkpoint, callbacks) if checkpoint else None
    plan = Plan.from_json(saved["run"]["context"]) if saved else None
    prepared = yield from prepare(
        x, as_columns(y), groups, conventions, settings, plan, known, device
    )
    preprocessor, training, plan, log_jacobian, row_labels, set_aside = prepared
    joint, family = assembly.build(settings, preprocessor, training, plan.start)
    most = _to_device(joint, family, settings, device, gpu_share, fits)
    parts = settings, preprocessor, list(x.columns), training.x, training.gaps, joint, family
    if family and (error := max(map(tolerance, family.layers), default=0)):
        warn(
            f"flow={settings.flow.name} has an approximate log-determinant, with a tolerance of "
            f"{error:g}, so its ELBO may be too high and its KL too low."
        )
    if not saved:
        duration.announce(joint.process.size, settings, device)

    def observe(progress: Progress) -> bool:
        return on_progress(progress, lambda: Posterior(*parts, progress.draws(32)))  # type: ignore[misc]

    def observe_here(progress: Progress) -> bool:
        return observe(progress._replace(seconds=batching.spent()))

    if family is None:
        method = nuts.sample if settings.method == "nuts" else max_likelihood.maximise
        with suitable_threads(joint.process.cost):
            found = method(joint, train, settings.seed, observe_here)
    else:
        task = Task(
            joint,
            family,
            train,
            settings.seed,
            observe,
            saved,
            callbacks,
            log_jacobian,
            plan.to_json(),
            batching.spent(),
        )
        found = yield from variational.approximate(task, settings.model.draws, most, observe_here)

    summary: dict[str, Any] = dict(found.figures)
    for name in ("elbo", "log_evidence", "log_likelihood"):
        if summary.get(name) is not None:
            summary[name] += log_jacobian
    model = Posterior(*parts, found.z, summary, np.array(found.curve), found.shares)
    hurried = found.stopped and joint.process.size.is_large
    with suitable_threads(joint.process.cost):
        facts, remarks = ({}, []) if hurried else residuals.examine(joint, found.z, row_labels)
    if len(set_aside):
        summary |= residuals.set_aside(set_aside, plan.outliers)
    summary |= facts | {
        "likelihood": "gaussian" if settings.model.is_gaussian else settings.model.likelihood,
        "additive": plan.curves,
        "noise": "varying" if plan.drivers else "constant",
        "noise_drivers": model.noise_drivers(),
        "tails": plan.dof,
        "informative_gaps": plan.indicators,
        "steps": found.steps,
        "converged": found.converged,
        "stopped": found.stopped,
        "signal": found.gain >= joint.clear_gain(_mean_squared_correlation(training.x)),
        "warp": ", ".join(choice.formulas(plan, training.outcome.names)) or None,
        "warped_covariates": list(plan.covariate_warps),
        "recoveries": dict(+joint.process.recoveries),
        "device": device.type,
        "inducing_points": joint.process.size.inducing,
        "fit_seconds": batching.spent() - started - summary.get("evidence_seconds", 0),
    }

    def must_hurry() -> bool:
        if joint.process.size.is_large and not summary["stopped"]:
            summary["stopped"] = observe_here(Progress(found.steps, found.steps, found.curve))
        return joint.process.size.is_large and summary["stopped"]

    yield from batching.unless(must_hurry, model.compute_ahead(x_test))
    if model.importance is None:
        model.skip_slow_parts()
    for message in [*remarks, *_fit_warnings(found, summary, settings)]:
        warn(message)
    return model


def is_poor(summary: dict[str, Any]) -> bool:
    """Whether the variational approximation is poor, by Pareto k and the weights' variance.

    Pareto k alone exceeds 0.7 on nearly every large problem, however good the marginals are.
    """
    return (summary.get("pareto_k") or 0) > POOR_K and summary["weight_spread"] > POOR_SPREAD


def _to_device(
    joint: Joint,
    family: Family | None,
    settings: FitSettings,
    device: torch.device,
    gpu_share: float,
    fits: int,
) -> int:
    """Move the model, with chunks that suit the device. Returns the most fits to train as one."""
    size, solver, spare = joint.process.size, joint.process.solver, None
    if device != devices.CPU:
        draws = math.ceil(Draws.of(settings.train, size.cost).usual / settings.train.devices)
        available = min(gpu_share * devices.gpu_bytes(), devices.free_gpu_bytes())
        spare = available - memory.needed_gpu_bytes(size.rows, size.columns, settings)
        solver.budget = memory.gpu_chunk(fits * draws * solver.entries(size.rows), spare)
    joint.to(device)
    weights = family.to(device).parameters() if family else ()
    return memory.batch_size(size, sum(weight.numel() for weight in weights), spare)


def _mean_squared_correlation(x: np.ndarray) -> float:
    """The mean squared correlation between two different columns."""
    if (d := x.shape[1]) == 1:
        return 0.0
    centred = x - x.mean(0)
    lengths = np.linalg.norm(centred, axis=0)
    unit = centred / np.where(lengths < 10 * np.finfo(float).eps, 1, lengths)
    gram = unit.T @ unit if d < len(x) else unit @ unit.T  # either has the same sum of squares
    return float((np.square(gram).sum() - d) / (d * (d - 1)))


def _fit_warnings(found: Inference, summary: dict[str, Any], settings: FitSettings) -> list[str]:
    """The warnings about convergence, signal, the approximation and numerical recoveries."""
    train, messages = settings.train, []
    if summary["stopped"]:
        messages.append(f"The fit was stopped after {found.steps} steps; the model is usable.")
    elif found.ended_by_callback:
        messages.append(f"A callback ended the fit after {found.steps} steps; the model is usable.")
    elif not found.converged:
        remedy = "Raise train.steps"
        if train.max_time and summary["fit_seconds"] >= train.max_time:
            remedy = "Raise train.max_time"
        elif settings.method in VARIATIONAL:
            remedy += ", or set it to null" if train.steps else " or train.max_steps"
        messages.append(f"The fit has not converged after {found.steps} steps. {remedy}.")
    if summary.get("divergences"):
        messages.append(
            f"NUTS diverged {summary['divergences']} times, so its draws may be biased."
        )
    if not summary["signal"]:
        beyond = " beyond the linear mean" if settings.model.mean == "linear" else ""
        messages.append(
            f"The fit found no signal{beyond} that chance could not explain, so no covariate is "
            "called relevant."
        )
    elif is_poor(summary):
        has_nuts = settings.model.is_gaussian and not summary["inducing_points"]
        remedy = ", more steps, or method=nuts" if has_nuts else " or more steps"
        messages.append(
            f"The approximation to the posterior is poor (Pareto k = {summary['pareto_k']:.2f}), "
            f"so the intervals of θ are rough. Try the default recipe{remedy}."
        )
    if counts := summary["recoveries"]:
        listed = ", ".join(f"{count} {RECOVERIES[kind]}" for kind, count in counts.items())
        messages.append(f"The fit recovered from numerical faults: {listed}.")
    return messages
