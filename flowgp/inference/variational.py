"""Variational inference, for `method=flow` and `method=mean_field`.

It trains the family q to maximise the evidence lower bound (ELBO), corrects its draws for missed
modes, and estimates the ELBO and the log evidence from fresh draws.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from flowgp import batching
from flowgp.batching import Work
from flowgp.gp.effort import suitable_threads
from flowgp.inference import annealing, requests, swaps
from flowgp.inference.diagnostics import central_variance, pareto_k
from flowgp.inference.evidence import FIGURES, Evidence
from flowgp.inference.result import Inference, ProgressCallback
from flowgp.inference.run import Run, Task
from flowgp.inference.shares import Shares
from flowgp.inference.step_plan import SMALL
from flowgp.inference.training import Training

NOISE_MARGIN = 3.0
"""By how many nats the evidence must beat the likelihood of noise to be trusted."""
FLOAT32_ERROR = 0.01
"""The largest rounding error, in nats, at which the work after training still uses float32."""


def approximate(task: Task, keep: int, most: int, on_progress: ProgressCallback) -> Work[Inference]:
    """Fit the task's family to the posterior in place, and return `keep` of its draws.

    At most `most` fits train as one. `on_progress` can stop the work after training, which a
    resumed fit does anew. A large fit then goes without its ELBO, which would take minutes.
    """
    run: Run = yield Training(task, most)
    task.family.load_state_dict(run.family.state_dict())

    def stop() -> bool:
        run.stopped = run.stopped or on_progress(run.progress())
        return run.stopped

    found = yield from batching.unless(
        lambda: run.plan.size.is_large and stop(), _assess(run, keep, stop)
    )
    z, gain, figures, shares = found or (run.family.sample(keep, run.seed)[0], run.gain, {}, None)
    return Inference(
        z[:keep],
        len(run.curve),
        run.converged(),
        run.stopped,
        gain,
        run.curve,
        dict.fromkeys([*FIGURES, "log_evidence_se", "kl_se", "pareto_k"]) | figures,
        run.ended_by_callback,
        shares,
    )


def _assess(
    run: Run, keep: int, stop: Callable[[], bool]
) -> Work[tuple[Tensor, float, dict[str, Any], Shares | None]]:
    """Fresh draws, their gain over noise, the figures, and any correction by swaps."""
    joint, train, steps = run.joint, run.train, len(run.curve)
    trained_on = round(run.plan.work(run.schedule, steps, 0, steps) / joint.process.cost)
    trained_on *= 1 + (run.plan.allows_float32 and joint.process.cost < SMALL)
    scored = _elbo_draws(joint.process.cost, trained_on)
    z, weights, fit = yield from _evaluate(run, max(keep, scored), scored)
    noise = joint.baseline(z)
    figures = {
        "pareto_k": pareto_k(weights),
        "weight_spread": central_variance(weights) / joint.dim,
    }

    shares = None
    if swapping := train.swaps and not run.stopped and fit - noise > joint.clear_gain(overlap=1):
        correcting = swaps.correct(joint, z, trained_on, run.seed, _float32_suffices(run, z))
        shares = yield from batching.unless(stop, correcting)
        z = shares.applied(z, run.seed) if shares else z

    estimate = Evidence.sampled(weights).bounded_if(bool(shares))
    if train.evidence_steps and not run.stopped:
        started, count = batching.spent(), max(scored, min(64 * train.evidence_steps, 10_000))
        start = annealing.quantile_matched(z, joint) if shares else run.family
        with suitable_threads(joint.process.cost):
            annealed = annealing.log_weights(joint, start, train.evidence_steps, run.seed, stop)
        if not run.stopped:
            _, weights, _ = yield from _evaluate(run, count, count)
            estimate = Evidence.sampled(weights).bounded_if(bool(shares)).annealed(annealed)
        figures["evidence_seconds"] = batching.spent() - started
    swaps_skipped = not swapping and bool(swaps.candidates(joint, z))
    # Where noise alone explains the target nearly as well, the draws may miss a mode there.
    may_be_low = estimate.log_evidence < noise + NOISE_MARGIN or not joint.process.is_exact
    return (
        z,
        fit - noise,
        estimate.bounded_if(swaps_skipped or may_be_low).figures() | figures,
        shares,
    )


def _elbo_draws(cost: float, trained_on: int) -> int:
    """The draws for the final ELBO: a tenth of the training's time, unless that was very short."""
    wanted = np.clip(max(2e9 / cost, trained_on / 4), 100, 1000)
    return min(int(wanted), max(32, trained_on // (2 if cost < 1e10 else 4)))


def _float32_suffices(run: Run, z: Tensor) -> bool:
    process = run.joint.process
    errors = process.float32_error(run.joint.unpack(z), process.n)
    return run.plan.allows_float32 and process.is_exact and bool(errors.max() < FLOAT32_ERROR)


def _evaluate(run: Run, count: int, scored: int) -> Work[tuple[Tensor, np.ndarray, float]]:
    """`count` fresh draws, with the log weights and the mean log likelihood of the first `scored`.

    Draws that are not finite are dropped. More than 5% of them among the scored is an error.
    """
    joint, (z, log_q) = run.joint, run.family.sample(count, run.seed)
    fit = yield from requests.log_likelihood(joint, z[:scored], _float32_suffices(run, z[:scored]))
    log_weights = fit + joint.log_prior(z[:scored]) - log_q[:scored]
    finite = log_weights.isfinite()
    if finite.double().mean() < 0.95 or not log_weights[finite].std().isfinite():
        raise run.breakdown()
    usable = z.isfinite().all(1)
    usable[:scored] &= finite
    joint.process.recoveries["dropped"] += int((~usable).sum())
    return z[usable], log_weights[finite].cpu().numpy(), float(fit[finite].mean())
