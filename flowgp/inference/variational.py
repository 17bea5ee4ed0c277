"""`method=flow` and `method=mean_field`: train the family, then judge it on fresh draws."""

import time
from collections.abc import Sequence

import numpy as np
import torch
from lightning import Callback
from torch import Tensor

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

    steps, stopped = len(module.curve), module.stopped
    trained_on = steps * draws.usual
    # Judging takes about a tenth of the training's time, and more only where that is very short.
    judged = min(int(np.clip(max(2e9 / cost, trained_on / 4), 100, 1000)), max(32, trained_on // 2))
    z, weights, gain = _judged(joint, family, train, max(keep, judged), judged, seed)

    def interrupted() -> bool:
        nonlocal stopped
        return (stopped := stopped or watch(module.progress()))

    shares = None
    if train.swaps and not stopped:
        shares = swaps.correct(joint, z, trained_on, seed, interrupted)
        z = shares.applied(z, seed) if shares else z
    estimate = Evidence.sampled(weights).bounded_if(bool(shares))
    figures = {
        "pareto_k": pareto_k(weights),
        "weight_spread": central_variance(weights) / joint.dim,
    }
    if train.evidence_steps and not stopped:
        started, count = time.perf_counter(), max(judged, min(64 * train.evidence_steps, 10_000))
        start = annealing.matching(z, joint) if shares else family
        annealed = annealing.log_weights(joint, start, train.evidence_steps, seed, interrupted)
        if not stopped:
            weights = _judged(joint, family, train, count, count, seed)[1]
            estimate = Evidence.sampled(weights).annealed(annealed)
        figures["evidence_seconds"] = time.perf_counter() - started
    # Where mere noise explains the target as well, it has a mode that no chain is sure to reach.
    noise = joint.process.log_likelihood_of_noise(joint.unpack(z[:1]))
    estimate = estimate.bounded_if(estimate.log_evidence < float(noise))
    estimate = estimate.bounded_if(not joint.process.solver.is_exact)
    return Inference(
        z[:keep],
        steps,
        module.converged(),
        stopped,
        gain,
        module.curve,
        estimate._asdict() | figures,
        module.ended_by_callback,
        shares,
    )


@torch.no_grad()
def _judged(
    joint: Joint, family: Family, train: Train, count: int, judged: int, seed: int
) -> tuple[Tensor, np.ndarray, float]:
    """`count` fresh draws, and of the first `judged` the log weights and the mean gain.

    A few that are not finite are dropped.
    """
    z, log_q = family.sample(count, seed, joint.process.y.device)
    fit, gain = joint.likelihood_and_gain(z[:judged])
    log_weights = fit + joint.log_prior(z[:judged]) - log_q[:judged]
    finite = log_weights.isfinite()
    if finite.double().mean() < 0.95 or not log_weights[finite].std().isfinite():
        raise breakdown(joint, family, train.lr)
    usable = z.isfinite().all(1)
    usable[:judged] &= finite
    joint.process.recoveries["dropped"] += int((~usable).sum())
    return z[usable], log_weights[finite].cpu().numpy(), float(gain[finite].mean())
