"""The LightningModule that maximises the ELBO."""

import io
import math
import time
from typing import Any

import lightning
import torch
from torch import Tensor

from flowgp.config.fit import Train
from flowgp.inference import layers, path, prior_slopes
from flowgp.inference.adam import FlatAdam
from flowgp.inference.diagnostics import breakdown
from flowgp.inference.family import Family
from flowgp.inference.joint import Joint
from flowgp.inference.result import Progress, ProgressCallback
from flowgp.inference.schedule import Draws, Schedule

SPARSITY_PENALTY = 3.0
NEAR = 1.0
"""The misfit below which the path derivative is used. Above, the score is not the main noise."""
ADAPT_EVERY = 20
PATIENCE = 30
"""Training gives up when most of this many steps in a row were not finite."""


class Elbo(lightning.LightningModule):
    """E_q[log p(y | z) + weight · (log p(z) − log q(z))], by Adam on reparameterised draws.

    One of Lightning's batches is `block` steps. That spreads the cost of its loop, and the host
    reads from the device once a block. A step's draws follow from the seed and its number alone,
    and each rank takes its share of them, so neither resuming nor DDP changes the result.

    With `train.warm_start`, the last layer first trains alone, if the others start as the identity.
    They then join with the covariates in use as their first entries.

    With `train.guard`, a sparsity penalty applies while the fit has no clear gain over noise.
    That keeps it out of the mode in which every θ is large and nothing is predicted.
    """

    usual_norm: Tensor
    usual_gain: Tensor
    misfit: Tensor
    """The running mean square of the objective's slope in the noise: zero at the posterior."""

    def __init__(
        self, joint: Joint, family: Family, train: Train, draws: Draws, seed: int, block: int
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.joint, self.family, self.settings = joint, family, train
        self.draws, self.seed, self.block = draws, seed, block
        self.schedule = Schedule(train)
        self.curve: list[float] = []
        self.register_buffer("usual_norm", joint.process.y.new_tensor(math.inf))
        self.register_buffer("usual_gain", joint.process.y.new_tensor(0))
        self.register_buffer("misfit", joint.process.y.new_tensor(2 * NEAR), persistent=False)
        last_trains = train.warm_start and bool(list(family.last.parameters()))
        self.layers_can_wait = last_trains and family.layers_are_identity()
        self.solve: path.Solve | None = None
        self.on_progress: ProgressCallback | None = None
        self.context = ""
        self.stopped = self.ended_by_callback = False
        self._adam_state: dict[str, Any] | None = None

    def gradient(self, step: int, weight: float) -> Tensor:
        """The loss's gradient, then the misfit, the gain and the ELBO, summed over the ranks."""
        warming = self.schedule.warming(step)
        draws = self.draws.warming if warming else self.draws.usual
        distinct = math.ceil(draws / 2) if self.settings.antithetic else draws
        noise = self.family.noise(distinct, self.seed, step, self.device)
        if self.settings.antithetic:
            noise = torch.cat([noise, -noise])[:draws]
        noise = noise[self.global_rank :: self.trainer.world_size]
        flow = (self.waiting if warming and self.layers_can_wait else self.through_layers)(noise)
        last = self.family.last.pullback(self.family.reordered(flow.u))

        z = last.z.detach().clone().requires_grad_()
        fit, gain = self.joint.likelihood_and_gain(z)
        (d_z,) = torch.autograd.grad(fit, z, torch.ones_like(fit))
        log_prior, prior_slope = self.prior_slopes(z)
        with torch.no_grad():
            d_z.add_(prior_slope, alpha=weight)
            if self.settings.guard:
                d_z[:, : self.joint.covariates] -= self._penalty_slope(z)
            parts, residual = path.gradient(self.family, flow, last, d_z, weight, self.solve)
            elbo = fit + log_prior - flow.log_q + last.log_slopes.sum(1)
            misfit = residual.square().mean(1).clamp_(max=10 * NEAR)
            scores = torch.stack([misfit, gain, elbo]).sum(1).neg_()
            vector = torch.cat([*(part.flatten() for part in parts), scores]).div_(-draws)
        return self._summed(vector)

    def _penalty_slope(self, z: Tensor) -> Tensor:
        """The penalty is on the square by which a soft count of covariates in use exceeds log N.

        Past that no row has a neighbour, and the kernel is one more noise term.
        """
        in_use = (z[:, : self.joint.covariates] + math.log(2)).sigmoid_()
        excess = (in_use.sum(1, True) - max(4, math.log(len(self.joint.process.y)))).relu_()
        excess *= self.usual_gain < self.joint.clear_gain()
        return in_use.addcmul_(in_use, in_use, value=-1).mul_(2 * SPARSITY_PENALTY * excess)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        speeds = {self.family.layers: 1.0, self.family.last: self.settings.last_layer_speed}
        groups = [
            {"params": weights, "full_lr": speed * self.settings.lr}
            for module, speed in speeds.items()
            if (weights := [weight for weight in module.parameters() if weight.requires_grad])
        ]
        betas = (0.9, 0.999 if self.settings.schedule == "constant" else 0.99)
        decay = self.settings.weight_decay
        self.adam = FlatAdam(groups, self._adam_state, betas=betas, weight_decay=decay)
        return self.adam

    def on_train_start(self) -> None:
        self.prior_slopes = prior_slopes.of(self.joint)
        self.through_layers, self.waiting = layers.passes(self.family), layers.waiting(self.family)
        self._started = time.monotonic() - self.schedule.seconds
        self._choose_gradient()

    def training_step(self, batch: int) -> None:
        first = len(self.curve)
        steps = range(first, min(first + self.block, self.schedule.total(first)))
        if steps:
            self.curve += torch.stack([self._step(step) for step in steps]).tolist()
        self._end_block(first)

    def checkpoint(self) -> bytes:
        torch.save(self._state(), buffer := io.BytesIO())
        return buffer.getvalue()

    def restore(self, checkpoint: bytes) -> None:
        self._load(_opened(checkpoint))

    def converged(self) -> bool:
        return self.schedule.converged(self.curve)

    def _state(self) -> dict[str, Any]:
        return {
            "module": self.state_dict(),
            "adam": self.adam.state_dict(),
            "curve": self.curve,
            "context": self.context,
            "misfit": float(self.misfit),
            "schedule": [self.schedule.end, self.schedule.levelled, self.schedule.seconds],
            "recoveries": dict(self.joint.process.recoveries),
        }

    def _load(self, state: dict[str, Any]) -> None:
        self.load_state_dict(state["module"])
        self._adam_state, self.curve = state["adam"], state["curve"]
        self.misfit.fill_(state.get("misfit", 0))  # format 1 has none, and needs none
        self.schedule = Schedule(self.settings, *state["schedule"])
        self.joint.process.recoveries.update(state["recoveries"])

    def _step(self, step: int) -> Tensor:
        """One update. A gradient that is not finite counts as zero, and its ELBO as NaN."""
        self.joint.process.careful = "skipped" in self.joint.process.recoveries
        self.joint.process.solver.subsample(step if self.schedule.risen(step) < 1 else None)
        if step % ADAPT_EVERY == 0:
            if self.layers_can_wait and self.schedule.warming(step):
                self.family.sort(self.joint.covariates)
            with torch.no_grad():
                centre, _ = self.family(self.adam.grads.new_zeros(1, self.joint.dim))
                self.joint.process.adapt(self.joint.unpack(centre))
        vector = self.gradient(step, self.schedule.weight(step))
        self.joint.process.learn(self._summed)
        gradient, (misfit, gain, elbo) = vector[:-3], vector[-3:]
        norm = gradient.norm()
        finite = (norm + elbo).isfinite()
        self.usual_gain = torch.where(finite, self.usual_gain.lerp(gain, 0.1), self.usual_gain)
        self.misfit = torch.where(finite, self.misfit.lerp(misfit, 0.1), self.misfit)
        if self.settings.clip:
            clipped = torch.minimum(norm, self.settings.clip * self.usual_norm)
            gradient = gradient * (clipped / norm)
            usual = torch.where(self.usual_norm.isinf(), norm, self.usual_norm.lerp(clipped, 0.1))
            self.usual_norm = torch.where(finite, usual, self.usual_norm)
        self.adam.grads.copy_(torch.where(finite, gradient, 0))
        for group in self.adam.param_groups:
            group["lr"] = group["full_lr"] * self.schedule.rate(step)
        self._update()
        return torch.where(finite, elbo, math.nan)

    def _summed(self, tensor: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(tensor, reduce_op="sum")

    def _update(self) -> None:
        self.adam.update()

    def _end_block(self, first: int) -> None:
        """Take stock of the steps from `first` on, report them, and decide whether to go on."""
        self._check_faults(first)
        self.schedule.observe(self.curve)
        shared = (
            time.monotonic() - self._started,
            bool(self.on_progress and self.on_progress(self.progress())),
        )
        self.schedule.seconds, stop = self.trainer.strategy.broadcast(shared)
        done = self.schedule.done(len(self.curve))
        self.stopped = stop and not done
        self.trainer.should_stop = stop or done
        self._choose_gradient()

    def _choose_gradient(self) -> None:
        """For the next block, and from what a checkpoint holds, so a resumed fit chooses alike."""
        self.solve = None
        if self.settings.gradient == "path" and self.misfit < NEAR:
            waiting = self.layers_can_wait and self.schedule.warming(len(self.curve))
            probes = self.family.noise(16, self.seed, 0, self.device)
            self.solve = path.same if waiting else path.solver(self.family, probes)

    def _check_faults(self, first: int) -> None:
        """After a first skipped step the likelihood checks and mends each draw."""
        if skipped := sum(map(math.isnan, self.curve[first:])):
            self.joint.process.recoveries["skipped"] += skipped
        if sum(map(math.isnan, self.curve[-PATIENCE:])) > 0.8 * PATIENCE:
            raise breakdown(self.joint, self.family, self.settings.lr)

    def progress(self) -> Progress:
        step = len(self.curve)
        return Progress(
            step,
            self.schedule.total(step),
            self.curve,
            lambda count: self.family.sample(count, self.seed, self.device)[0],
            self.checkpoint,
        )


def context_of(checkpoint: bytes) -> str:
    """What the fit has kept beside its training state. In format 1 that is nothing."""
    return _opened(checkpoint).get("context", "")


def _opened(checkpoint: bytes) -> dict[str, Any]:
    return torch.load(io.BytesIO(checkpoint), map_location="cpu", weights_only=True)
