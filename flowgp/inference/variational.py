"""Variational inference, for `method=flow` and `method=mean_field`.

It trains the family q to maximise the evidence lower bound (ELBO), corrects its draws for missed
modes, and estimates the ELBO and the log evidence from fresh draws.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from lightning import Callback
from torch import Tensor

from flowgp.config.fit import Train
from flowgp.gp.effort import Effort
from flowgp.inference import annealing, ranks, swaps
from flowgp.inference.diagnostics import breakdown, central_variance, pareto_k
from flowgp.inference.elbo import Elbo
from flowgp.inference.evidence import Evidence
from flowgp.inference.family import Family
from flowgp.inference.joint import Joint
from flowgp.inference.result import Inference, ProgressCallback
from flowgp.inference.step_plan import StepPlan
from flowgp.inference.stepwise import StepwiseElbo

NOISE_MARGIN = 3.0
"""By how many nats the evidence must beat the likelihood of noise to be trusted."""


def approximate(
    joint: Joint,
    family: Family,
    train: Train,
    seed: int,
    keep: int,
    on_progress: ProgressCallback,
    checkpoint: bytes | None = None,
    callbacks: Sequence[Callback] = (),
    to_user_units: float = 0.0,
    context: str = "",
) -> Inference:
    """Fit `family` to the posterior in place, and return `keep` of its draws.

    The `callbacks` see the ELBO less `to_user_units`. Each checkpoint keeps the `context`.
    """
    device, cost = joint.process.y.device, joint.process.cost
    step_plan = StepPlan(joint.process.size, train, joint.process.has_float32)
    parts = joint, family, step_plan, seed
    module = StepwiseElbo(*parts, callbacks, to_user_units) if callbacks else Elbo(*parts)
    module.context = context
    if checkpoint:
        module.restore(checkpoint)
    with torch.enable_grad():
        ranks.train(module, device, on_progress)
    family.zero_grad()
    joint.process.retry_failed = True

    steps, stop = len(module.curve), _Stop(module, on_progress)
    trained_on = step_plan.equivalent_draws(module.schedule, steps)
    scored = _elbo_draws(cost, trained_on)
    z, weights, gain = _evaluate(joint, family, train, max(keep, scored), scored, seed)
    spread = central_variance(weights) / joint.dim
    figures = {"pareto_k": pareto_k(weights), "weight_spread": spread}

    shares = None
    if swapping := train.swaps and not module.stopped and gain > joint.clear_gain(overlap=1):
        error = joint.process.float32_error(joint.unpack(z), step_plan.size.rows)
        in_float32 = step_plan.uses_subsets and step_plan.allows_float32 and joint.process.is_exact
        with joint.process.limited_to(Effort(float32=in_float32 and error < swaps.FLOAT32_ERROR)):
            shares = swaps.correct(joint, z, trained_on, seed, stop)
        z = shares.applied(z, seed) if shares else z

    estimate = Evidence.sampled(weights).bounded_if(bool(shares))
    if train.evidence_steps and not module.stopped:
        started, count = time.perf_counter(), max(scored, min(64 * train.evidence_steps, 10_000))
        start = annealing.quantile_matched(z, joint) if shares else family
        annealed = annealing.log_weights(joint, start, train.evidence_steps, seed, stop)
        if not module.stopped:
            weights = _evaluate(joint, family, train, count, count, seed)[1]
            estimate = Evidence.sampled(weights).bounded_if(bool(shares)).annealed(annealed)
        figures["evidence_seconds"] = time.perf_counter() - started
    swaps_skipped = not swapping and bool(swaps.candidates(joint, z))
    estimate = estimate.bounded_if(swaps_skipped or _lacks_mass(joint, z, estimate.log_evidence))
    return Inference(
        z[:keep],
        steps,
        module.converged(),
        module.stopped,
        gain,
        module.curve,
        estimate._asdict() | figures,
        module.ended_by_callback,
        shares,
    )


@dataclass
class _Stop:
    """Asks `on_progress` whether to stop the work after training. A resumed fit does it anew."""

    module: Elbo
    on_progress: ProgressCallback

    def __call__(self) -> bool:
        self.module.stopped = self.module.stopped or self.on_progress(self.module.progress())
        return self.module.stopped


def _elbo_draws(cost: float, trained_on: int) -> int:
    """The draws for the final ELBO: a tenth of the training's time, unless that was very short."""
    wanted = np.clip(max(2e9 / cost, trained_on / 4), 100, 1000)
    return min(int(wanted), max(32, trained_on // (2 if cost < 1e10 else 4)))


def _lacks_mass(joint: Joint, z: Tensor, log_evidence: float) -> bool:
    """Whether the evidence may be too low, whatever the importance weights say.

    It is if the likelihood is only a bound. And if noise alone explains the target nearly as well,
    the posterior has a mode there that the draws may miss.
    """
    noise = float(joint.outcome.baseline(joint.process, joint.unpack(z[:1])))
    return log_evidence < noise + NOISE_MARGIN or not joint.process.is_exact


@torch.no_grad()
def _evaluate(
    joint: Joint, family: Family, train: Train, count: int, scored: int, seed: int
) -> tuple[Tensor, np.ndarray, float]:
    """`count` fresh draws, with the log importance weights and mean gain of the first `scored`.

    Draws that are not finite are dropped. More than 5% of them among the scored is an error.
    """
    z, log_q = family.sample(count, seed, joint.process.y.device)
    fit, gain = joint.likelihood_and_gain(z[:scored])
    log_weights = fit + joint.log_prior(z[:scored]) - log_q[:scored]
    finite = log_weights.isfinite()
    if finite.double().mean() < 0.95 or not log_weights[finite].std().isfinite():
        raise breakdown(joint, family, train.lr)
    usable = z.isfinite().all(1)
    usable[:scored] &= finite
    joint.process.recoveries["dropped"] += int((~usable).sum())
    return z[usable], log_weights[finite].cpu().numpy(), float(gain[finite].mean())
