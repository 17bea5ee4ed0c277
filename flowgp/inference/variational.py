"""`method=flow` and `method=mean_field`: train the family, then judge it on fresh draws."""

import time
from collections.abc import Sequence

import numpy as np
import torch
from lightning import Callback

from flowgp.config.fit import Train
from flowgp.inference import annealing, ranks, swaps
from flowgp.inference.diagnostics import breakdown, central_variance, pareto_k
from flowgp.inference.elbo import Elbo
from flowgp.inference.evidence import Evidence
from flowgp.inference.family import Family
from flowgp.inference.joint import Joint
from flowgp.inference.result import Inference, Watch
from flowgp.inference.schedule import Draws
from flowgp.inference.stepwise import StepwiseElbo


def approximate(
    joint: Joint,
    family: Family,
    train: Train,
    seed: int,
    keep: int,
    watch: Watch,
    checkpoint: bytes | None = None,
    callbacks: Sequence[Callback] = (),
    to_user_units: float = 0.0,
) -> Inference:
    """Fit `family` to the posterior in place, and return `keep` of its draws.

    The `callbacks` see the ELBO less `to_user_units`.
    """
    device, cost = joint.process.y.device, joint.process.cost
    draws = Draws.of(train, cost)
    parts = joint, family, train, draws, seed, 10 if cost * draws.usual < 2e9 else 1
    module = StepwiseElbo(*parts, callbacks, to_user_units) if callbacks else Elbo(*parts)
    if checkpoint:
        module.restore(checkpoint)
    with torch.enable_grad():
        ranks.train(module, device, watch)
    family.zero_grad()
    joint.process.careful = True

    # Judging never costs more than a third of what training did.
    steps = len(module.curve)
    judged = min(int(np.clip(2e9 / cost, 100, 1000)), max(32, steps * draws.usual // 2))
    z, log_q = family.sample(max(keep, judged), seed, device)
    with torch.no_grad():
        fit, gain = joint.likelihood_and_gain(z[:judged])
        log_weights = fit + joint.log_prior(z[:judged]) - log_q[:judged]
    finite = log_weights.isfinite()
    if finite.double().mean() < 0.95 or not log_weights[finite].std().isfinite():
        raise breakdown(joint, family, train.lr)
    usable = z.isfinite().all(1)
    usable[:judged] &= finite
    joint.process.recoveries["dropped"] += int((~usable).sum())
    z, weights = z[usable], log_weights[finite].cpu().numpy()
    mean_gain, stopped = float(gain[finite].mean()), module.stopped

    def interrupted() -> bool:
        nonlocal stopped
        return (stopped := stopped or watch(module.progress()))

    shares = None
    if train.swaps and not stopped:
        shares = swaps.correct(joint, z, steps * draws.usual, seed, interrupted)
        z = shares.applied(z, seed) if shares else z
    confined = bool(shares) or (train.guard and mean_gain < joint.clear_gain())
    estimate, figures = Evidence.sampled(weights, confined), {}
    if train.evidence_steps and not stopped:
        started = time.perf_counter()
        start = annealing.matching(z, joint) if shares else family
        annealed = annealing.log_weights(joint, start, train.evidence_steps, seed, interrupted)
        estimate = estimate if stopped else estimate.annealed(annealed)
        figures["evidence_seconds"] = time.perf_counter() - started
    if not joint.process.solver.is_exact:
        estimate = estimate._replace(evidence_is_lower_bound=True)
    figures |= {
        "pareto_k": pareto_k(weights),
        "weight_spread": central_variance(weights) / joint.dim,
    }
    return Inference(
        z[:keep],
        steps,
        module.converged(),
        stopped,
        mean_gain,
        module.curve,
        estimate._asdict() | figures,
        module.ended_by_callback,
        shares,
    )
