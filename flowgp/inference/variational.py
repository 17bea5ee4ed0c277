"""`method=flow` and `method=mean_field`: train the family, then judge it on fresh draws."""

from collections.abc import Sequence

import numpy as np
import torch
from lightning import Callback

from flowgp.config.fit import Train
from flowgp.inference import evidence, ranks
from flowgp.inference.diagnostics import breakdown, central_variance, pareto_k
from flowgp.inference.elbo import Elbo
from flowgp.inference.family import Family
from flowgp.inference.joint import Joint
from flowgp.inference.result import Inference, Watch
from flowgp.inference.stepwise import StepwiseElbo


def draws_per_step(joint: Joint, train: Train) -> int:
    cost = joint.process.cost
    return max(train.draws or (8 if cost < 5e7 else 4 if cost < 5e8 else 2), train.devices)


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
    draws = draws_per_step(joint, train)
    parts = joint, family, train, draws, seed, 10 if cost * draws < 2e9 else 1
    module = StepwiseElbo(*parts, callbacks, to_user_units) if callbacks else Elbo(*parts)
    if checkpoint:
        module.restore(checkpoint)
    with torch.enable_grad():
        ranks.train(module, device, watch)
    family.zero_grad()
    joint.process.careful = True

    # Judging never costs more than a third of what training did.
    steps = len(module.curve)
    judged = min(int(np.clip(2e9 / cost, 100, 1000)), max(32, steps * draws // 2))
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
    weights = log_weights[finite].cpu().numpy()
    return Inference(
        z[usable][:keep],
        steps,
        module.converged(),
        module.stopped,
        float(gain[finite].mean()),
        module.curve,
        {
            **evidence.from_weights(weights),
            "pareto_k": pareto_k(weights),
            "weight_spread": central_variance(weights) / joint.dim,
        },
        module.ended_by_callback,
    )
