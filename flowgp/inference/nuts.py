"""`method=nuts`: the same posterior, sampled by Pyro's No-U-Turn sampler."""

import math
import time

import torch
from torch import Tensor

from flowgp.config.fit import Train
from flowgp.inference.joint import Joint
from flowgp.inference.result import Inference, Progress, ProgressCallback

DRAWS = 500


def sample(joint: Joint, train: Train, seed: int, on_progress: ProgressCallback) -> Inference:
    """Run `train.chains` chains one by one, each of `train.warmup` + `train.steps` iterations."""
    from pyro.infer import NUTS
    from pyro.ops.stats import effective_sample_size, split_gelman_rubin

    def potential(point: dict[str, Tensor]) -> Tensor:
        z = point["z"][None]
        return -(joint.log_likelihood(z) + joint.log_prior(z)).sum()

    start, length = joint.start(), train.warmup + (train.steps or DRAWS)
    deadline = time.monotonic() + (train.max_time or math.inf)
    chains: list[Tensor] = []
    steps, divergences, stopped, cut = 0, 0, False, False
    gpus = [start.device] if start.is_cuda else []  # by default torch would touch every GPU
    with torch.random.fork_rng(gpus), torch.enable_grad(), start.device:
        torch.default_generator.manual_seed(seed)
        if gpus:
            torch.cuda.manual_seed(seed)
        while len(chains) < train.chains and not cut:
            sampler = NUTS(potential_fn=potential, max_tree_depth=8)
            point = sampler.initial_params = {"z": start + 0.5 * torch.randn_like(start)}
            sampler.setup(train.warmup)
            points: list[Tensor] = []
            while len(points) < length and not cut:
                point = sampler.sample(point)
                points.append(point["z"].detach())
                steps += 1
                stopped = on_progress(Progress(steps, train.chains * length))
                cut = stopped or time.monotonic() > deadline
            divergences += len(sampler.diagnostics()["divergences"])
            if len(points) == length:
                chains.append(torch.stack(points[train.warmup :]))
        chains = chains or [torch.stack(points[len(points) // 2 :])]  # cut short in the first
        draws = torch.stack(chains)
        figures: dict[str, float | None] = {"divergences": divergences}
        if draws.shape[1] >= 4:
            r_hat = float(split_gelman_rubin(draws).max())
            ess = float(effective_sample_size(draws).abs().min())
            figures |= {"r_hat": r_hat, "ess": ess} if math.isfinite(r_hat + ess) else {}
    z = draws.flatten(0, 1)
    with torch.no_grad():
        gain = float(joint.log_likelihood(some := z[:: max(1, len(z) // 100)]).mean())
        gain -= joint.baseline(some)
    converged = not cut and (figures.get("r_hat") or math.inf) < 1.05
    return Inference(z, steps, converged, stopped, gain, figures=figures | {"chains": len(chains)})
