"""The training loop of variational inference: a LightningModule that maximises the ELBO.

The evidence lower bound (ELBO) is E_q[log p(y, z) − log q(z)], for the variational family q. It is
log p(y) less the Kullback-Leibler (KL) divergence from q to the posterior.
"""

import io
import math
import time
from typing import Any

import lightning
import torch
from torch import Tensor

from flowgp.gp.effort import Effort
from flowgp.inference import layers, path, prior_slopes
from flowgp.inference.adam import FlatAdam
from flowgp.inference.diagnostics import breakdown
from flowgp.inference.family import Family
from flowgp.inference.joint import Joint
from flowgp.inference.result import Progress, ProgressCallback
from flowgp.inference.schedule import Schedule
from flowgp.inference.step_plan import StepPlan

SPARSITY_PENALTY = 3.0
NEAR = 1.0
"""The `misfit` below which the path derivative is used. Above it, that removes little noise."""
ADAPT_EVERY, LOOK_AHEAD = 20, 10
SUBSETS_SPEED = 0.2
"""The flow layers' share of `train.lr` in a fit on subsets, whose steps have few draws."""
FLOAT32_ERROR = 0.125
"""The largest rounding error, in nats, at which a step still uses float32."""
PATIENCE = 30
"""Training gives up when most of this many steps in a row were not finite."""


class Elbo(lightning.LightningModule):
    """Maximises E_q[log p(y | z) + weight·(log p(z) − log q(z))], by Adam.

    The weight is annealed up to 1, where this is the ELBO. `curve` has the ELBO of each step.

    One of Lightning's batches is `block` steps. That spreads the cost of its loop, and the host
    reads from the device once a block. A step's draws depend only on the seed and the step's
    number, and each rank takes its share of them, so neither resuming nor DDP changes the result.

    With `train.warm_start`, the flow's layers are frozen at first if they start as the identity,
    and the last layer trains alone. They then join, with the covariates in use as their first
    entries.

    With `train.guard`, a sparsity penalty applies while the fit has no clear gain over noise.
    That keeps it out of the mode in which every θ is large and nothing is predicted.
    """

    usual_norm: Tensor
    """The running mean of the gradient's norm, for clipping."""
    usual_gain: Tensor
    """The running mean of the log likelihood's gain over noise alone."""
    misfit: Tensor
    """The running mean square of the objective's gradient in the base noise: 0 at the posterior."""

    def __init__(self, joint: Joint, family: Family, step_plan: StepPlan, seed: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.joint, self.family, self.step_plan, self.seed = joint, family, step_plan, seed
        self.settings = train = step_plan.train
        self.block = 10 if joint.process.cost * step_plan.draws.usual < 2e9 else 1
        self.schedule, self.float32_holds = step_plan.schedule(), False
        self.curve: list[float] = []
        self.register_buffer("usual_norm", joint.process.y.new_tensor(math.inf))
        self.register_buffer("usual_gain", joint.process.y.new_tensor(0))
        self.register_buffer("misfit", joint.process.y.new_tensor(2 * NEAR), persistent=False)
        last_trains = train.warm_start and bool(list(family.last.parameters()))
        self.layers_start_frozen = last_trains and family.layers_are_identity()
        self.solve: path.Solve | None = None
        self.on_progress: ProgressCallback | None = None
        self.context = ""
        self.stopped = self.ended_by_callback = False
        self._adam_state: dict[str, Any] | None = None

    def gradient(self, step: int, weight: float) -> Tensor:
        """The loss's flat gradient, then the misfit, gain and ELBO, as means over all draws."""
        warming, draws = self.schedule.warming(step), self.step_plan.draws_at(self.schedule, step)
        distinct = math.ceil(draws / 2) if self.settings.antithetic else draws
        noise = self.family.noise(distinct, self.seed, step, self.device)
        if self.settings.antithetic:
            noise = torch.cat([noise, -noise])[:draws]
        noise = noise[self.global_rank :: self.trainer.world_size]
        frozen = warming and self.layers_start_frozen
        flow = self.skipping_layers(noise) if frozen else self.through_layers(noise)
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
        """The gradient of the sparsity penalty with respect to log θ.

        The penalty is on the squared excess of a soft count of covariates in use over log N, or
        over 4 if that is more. With more, no row has a close neighbour, and the kernel acts as one
        more noise term.
        """
        in_use = (z[:, : self.joint.covariates] + math.log(2)).sigmoid_()
        excess = (in_use.sum(1, True) - max(4, math.log(len(self.joint.process.y)))).relu_()
        excess *= self.usual_gain < self.joint.clear_gain()
        return in_use.addcmul_(in_use, in_use, value=-1).mul_(2 * SPARSITY_PENALTY * excess)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        layers_speed = SUBSETS_SPEED if self.step_plan.uses_subsets else 1.0
        speeds = {
            self.family.layers: layers_speed,
            self.family.last: self.settings.last_layer_speed,
        }
        groups = [
            {"params": weights, "full_lr": speed * self.settings.lr}
            for module, speed in speeds.items()
            if (weights := [weight for weight in module.parameters() if weight.requires_grad])
        ]
        betas = (0.9, 0.999 if self.settings.schedule == "constant" else self.schedule.stages.beta2)
        decay = self.settings.weight_decay
        self.adam = FlatAdam(groups, self._adam_state, betas=betas, weight_decay=decay)
        return self.adam

    def on_train_start(self) -> None:
        self.prior_slopes = prior_slopes.of(self.joint)
        self.through_layers = layers.passes(self.family)
        self.skipping_layers = layers.frozen(self.family)
        self._started = time.monotonic() - self.schedule.seconds
        self._choose_gradient()

    def training_step(self, batch: int) -> None:
        first = len(self.curve)
        steps = range(first, min(first + self.block, self.schedule.total(first)))
        if steps:
            self.curve += torch.stack([self._step(step) for step in steps]).tolist()
        self._end_block(first)

    def checkpoint(self) -> bytes:
        """Serialise the training state, which `restore` loads."""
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
            "schedule": [self.schedule.end, self.schedule.plateaued, self.schedule.seconds],
            "recoveries": dict(self.joint.process.recoveries),
        }

    def _load(self, state: dict[str, Any]) -> None:
        self.load_state_dict(state["module"])
        self._adam_state, self.curve = state["adam"], state["curve"]
        self.misfit.fill_(state.get("misfit", 0))  # format 1 has none, and needs none
        self.schedule = Schedule(self.settings, self.step_plan.uses_subsets, *state["schedule"])
        self.joint.process.recoveries.update(state["recoveries"])

    def _step(self, step: int) -> Tensor:
        """One update. A gradient that is not finite counts as zero, and its ELBO as NaN."""
        self.joint.process.retry_failed = "skipped" in self.joint.process.recoveries
        with self.joint.process.limited_to(self._effort(step)):
            settling = self.step_plan.uses_subsets and self.schedule.decayed(step) > 0.5
            if step % ADAPT_EVERY == 0 and not settling:  # new inducing rows move the optimum
                self._adapt(step)
            vector = self.gradient(step, self.schedule.weight(step))
        self.joint.process.end_step(self._summed)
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

    def _effort(self, step: int) -> Effort:
        size, process = self.step_plan.size_at(self.schedule, step), self.joint.process
        whole = size == self.step_plan.size
        subset = None if whole else process.subset(size.rows, step, exact=not size.inducing)
        return Effort(
            subset, self.float32_holds and self.step_plan.uses_float32(self.schedule, step)
        )

    @torch.no_grad()
    def _adapt(self, step: int) -> None:
        """Re-sort the entries during the warm start, and tune the process to q's central draw."""
        if self.layers_start_frozen and self.schedule.warming(step):
            self.family.sort(self.joint.covariates)
        centre, _ = self.family(self.adam.grads.new_zeros(1, self.joint.dim))
        self.joint.process.adapt(self.joint.unpack(centre))

    def _summed(self, tensor: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(tensor, reduce_op="sum")

    def _update(self) -> None:
        self.adam.update()

    def _end_block(self, first: int) -> None:
        """Check the steps from `first` on, report progress, and decide whether to stop."""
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
        """Choose the next block's precision, and between the path and the total derivative.

        The choice depends on checkpointed state alone, so a resumed fit makes the same one.
        """
        self.solve, step, process = None, len(self.curve), self.joint.process
        if self.step_plan.uses_float32(self.schedule, step):
            draws = self.joint.unpack(self.family.sample(8, self.seed, self.device)[0])
            ahead = self.step_plan.size_at(self.schedule, step + LOOK_AHEAD)
            rows = self.step_plan.initial_rows if ahead.inducing else ahead.rows
            faultless = not process.recoveries["skipped"]
            self.float32_holds = faultless and process.float32_error(draws, rows) < FLOAT32_ERROR
        # With subsets the misfit is no guide, since their noise keeps it high.
        if self.settings.gradient == "path" and (self.step_plan.uses_subsets or self.misfit < NEAR):
            frozen = self.layers_start_frozen and self.schedule.warming(step)
            probes = self.family.noise(16, self.seed, 0, self.device)
            self.solve = path.identity if frozen else path.jacobian_solve(self.family, probes)

    def _check_faults(self, first: int) -> None:
        """Count the skipped steps from `first` on, and raise if most recent steps were skipped.

        Once a step has been skipped, `_step` has the process retry each failed draw.
        """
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
            lambda: self._share_done(step),
        )

    def _share_done(self, step: int) -> float:
        work = self.step_plan.work(self.schedule, step)
        return sum(work[:step]) / sum(work)


def context_of(checkpoint: bytes) -> str:
    """The `context` text that a checkpoint stores, which is the pilot's plan. Format 1 has none."""
    return _opened(checkpoint).get("context", "")


def _opened(checkpoint: bytes) -> dict[str, Any]:
    return torch.load(io.BytesIO(checkpoint), map_location="cpu", weights_only=True)
