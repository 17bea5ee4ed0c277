"""The LightningModule that maximises the ELBO of a batch of fits.

The evidence lower bound (ELBO) is E_q[log p(y, z) − log q(z)], for the variational family q. It is
log p(y) less the Kullback-Leibler (KL) divergence from q to the posterior.
"""

import functools
import math
import statistics
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import lightning
import torch
from torch import Tensor, nn
from torch.nn.functional import cosine_similarity

from flowgp.gp.effort import Effort, random_rows
from flowgp.gp.size import Size
from flowgp.inference import checkpoints, graphs, vectorised
from flowgp.inference.callbacks import require_monitored
from flowgp.inference.objective import Objective
from flowgp.inference.run import Run

EPOCH, ADAPT_EVERY = 10, 20
"""In steps. Noise is drawn, and precision and gradient are reviewed, once an epoch."""
SUBSETS_SPEED = 0.2
"""The flow layers' share of `train.lr` in a fit on subsets, whose steps have few draws."""
ALIGNED = 0.7
"""The least mean cosine between Jᵀδ and r (see `objective`) that keeps the path derivative."""
NEAR = 1.0
"""The mean square of r, which is 0 at the posterior, above which the path derivative misleads."""


class Phase(NamedTuple):
    """What fixes the shapes and the operations of a step, but for its rows."""

    fits: tuple[int, ...]
    """The fits that still train, those in float32 first."""
    float32: int
    """How many of them are."""
    gradients: frozenset[bool]
    """Whether some take the path derivative, and whether some do not."""
    draws: int
    frozen: bool


class Elbo(lightning.LightningModule):
    """Trains like fits in step with each other. Row k of every tensor here belongs to `runs[k]`.

    Each fit has its own noise, learning rate, clipping, skipped steps and end, so its numbers do
    not depend on the others. A step's draws depend only on the seed and the step's number, and each
    rank takes its share of them, so neither resuming nor DDP changes them either.

    One of Lightning's batches is a `block` of steps, after which the host reads from the device.
    With `callbacks` it is one step, and the module logs `elbo`.
    """

    usual_norm: Tensor
    """The running mean of the gradient's norm, for clipping."""
    usual_gain: Tensor
    """That of the log likelihood's gain over `baseline`. Until it is clear, a fit is `guarded`."""
    alignment: Tensor
    """That of the cosine. It stands still under the total derivative, so a low one is final."""
    misfit: Tensor
    """That of the mean square of r."""
    by_path: Tensor
    baseline: Tensor
    speeds: Tensor
    """Each weight's learning rate, as a multiple of `train.lr`."""
    _size: Size
    _step: graphs.Step

    def __init__(self, runs: Sequence[Run], callbacks: Sequence[lightning.Callback] = ()) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.runs, self.callbacks = list(runs), list(callbacks)
        first = runs[0]
        self.settings, self.plan, self.steps = first.train, first.plan, len(first.curve)
        self.block = EPOCH if self.plan.size.cost * self.plan.draws.usual < 2e9 else 1
        self.weights = nn.Parameter(torch.stack([vectorised.flattened(r.family) for r in runs]))
        starts = {"usual_norm": math.inf, "usual_gain": 0, "alignment": 1, "misfit": 2 * NEAR}
        for name, value in (starts | {"baseline": 0}).items():
            self.register_buffer(name, self.weights.new_full([len(runs)], value))
        self.register_buffer(
            "by_path", self.weights.new_tensor([run.by_path for run in runs]).bool()
        )
        speeds = self.weights.new_full(self.weights.shape[1:], self.settings.last_layer_speed)
        in_layers = sum(w.numel() for w in vectorised.trained(first.family.layers).values())
        speeds[:in_layers] = SUBSETS_SPEED if self.plan.uses_subsets else 1.0
        self.register_buffer("speeds", speeds, persistent=False)
        self.active = [k for k, run in enumerate(runs) if not run.is_over]
        self.phase: Phase | None = None
        self._reviewed, self._epoch = self.steps, (-1, self.speeds)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Adam at a rate of 1. It has one rate for a tensor, so `step` scales each fit's update."""
        is_constant = self.settings.schedule == "constant"
        return torch.optim.Adam(
            [self.weights],
            lr=1.0,
            betas=(0.9, 0.999 if is_constant else self.runs[0].schedule.stages.beta2),
            weight_decay=self.settings.weight_decay,
            fused=True,
            capturable=True,
        )

    def step(
        self, size: Size, noise: Tensor, weight: Tensor, rates: Tensor, rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One update, which reads nothing back from the device. Returns the ELBOs and the draws.

        A fit whose gradient is not finite takes that as zero, and gets NaN for its ELBO.
        """
        settings, optimizer, index = self.settings, self.optimizers(), self.index
        assert not isinstance(optimizer, list)
        effort = Effort() if size == self.plan.size else Effort(rows, exact=not size.inducing)
        guarded = (
            (self.usual_gain < self.runs[0].joint.clear_gain())[index] if settings.guard else None
        )
        noise, self.weights.grad = noise.detach().requires_grad_(), None
        weights = self.weights if isinstance(index, slice) else self.weights.index_select(0, index)
        found = self.objective(weights, noise, weight, guarded, self.by_path[index], effort)
        assert self.phase
        scale = self.trainer.world_size / self.phase.draws
        self.manual_backward(found.loss * scale)
        self.runs[0].joint.process.end_step(self._summed)

        with torch.no_grad():
            assert noise.grad is not None
            pull = noise.grad / -scale  # r under the total derivative, and else Jᵀδ
            residual = pull if found.residual is None else found.residual
            misfit = residual.square().mean(2).clamp_(max=10 * NEAR)
            cosine = cosine_similarity(residual, pull, 2, eps=1e-30)
            sums = torch.stack([found.elbo, found.log_likelihood, cosine, misfit]).sum(2)
            means = sums.new_full([4, len(self.runs)], math.nan)
            means[:, index] = self._summed(sums) / self.phase.draws
            elbo, fit, cosine, misfit = means
            finite = self._clip(elbo)
            _follow(self.usual_gain, fit - self.baseline, finite)
            _follow(self.alignment, cosine, finite & self.by_path)
            _follow(self.misfit, misfit, finite)
            before = self.weights.clone()
            optimizer.step()
            torch.lerp(before, self.weights, rates[:, None] * self.speeds, out=self.weights)
        return torch.where(finite, elbo, math.nan), found.z

    def training_step(self, batch: int) -> None:
        runs, lead = [self.runs[k] for k in self.active], self.runs[self.active[0]]
        last = min(self.steps + self.steps_per_batch, *(r.schedule.total(self.steps) for r in runs))
        steps, elbos = range(self.steps, last), []
        rates = self.weights.new_tensor([self._rates(step) for step in steps])
        weights = self.weights.new_tensor([lead.schedule.weight(step) for step in steps])
        for step, weight, rate in zip(steps, weights, rates, strict=True):
            size = self._prepare(step, lead)
            rows = (
                random_rows(size.rows, self.plan.size.rows, step)
                if size != self.plan.size
                else None
            )
            rows = self.speeds[:0] if rows is None else rows.to(self.device)
            elbo, self._draws = self._step(self._noise(step), weight, rate, rows)
            elbos.append(elbo)
        curves, self.steps = torch.stack(elbos, 1).tolist(), last
        for k in self.active:
            self.runs[k].record(curves[k])
        if self.callbacks:
            self._log(lead.curve[-1])

    @property
    def steps_per_batch(self) -> int:
        return 1 if self.callbacks else self.block

    def on_fit_start(self) -> None:
        for run in self.runs:
            run.joint.to(self.device)
            run.family.to(self.device)
            run.inverse_jacobian = run.inverse_jacobian.to(self.device)
        self._agree()

    def on_train_start(self) -> None:
        self._tick = time.monotonic()
        self._agree()

    def on_train_epoch_start(self) -> None:
        self._agree()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._agree()
        last = self.trainer.should_stop or self.trainer.is_last_batch
        if not last and self.steps % self.block == 0:
            self.review()
        if self.callbacks and (last or self.trainer.should_stop):
            epoch = self.runs[0].curve[(self.steps - 1) // EPOCH * EPOCH :]
            # An epoch of skipped steps is no reason for `EarlyStopping` to end the fit.
            mean = statistics.fmean([*filter(math.isfinite, epoch)] or [-1e300])
            self._log(mean, on_step=False, on_epoch=True)

    def on_train_epoch_end(self) -> None:
        require_monitored(self.callbacks, self.trainer.callback_metrics)

    def review(self, at_epoch_end: bool = False) -> None:
        """Bring the runs up to date with the steps since the last review, and report on them."""
        self._agree()
        if self.steps == self._reviewed:
            return
        now, self._reviewed = time.monotonic(), self.steps
        share = self.trainer.strategy.broadcast((now - self._tick) / len(self.active))
        if self.steps % EPOCH == 0:
            self._check_accuracy()
        for run in (self.runs[k] for k in self.active):
            run.seconds, run.schedule.seconds = run.seconds + share, run.schedule.seconds + share
            run.schedule.observe(run.curve)
        can_resume = at_epoch_end and not self.runs[0].ended_by_callback
        whole = checkpoints.of_batch(self.trainer, self.callbacks) if can_resume else None
        stops = self.trainer.strategy.broadcast([self._report(k, whole) for k in self.active])
        for k, stop in zip(self.active, stops, strict=True):
            self.runs[k].stopped = stop and not self.runs[k].is_over
        self.active, self._tick = [k for k in self.active if not self.runs[k].is_over], now
        self.trainer.should_stop = not self.active

    def write_back(self, k: int) -> None:
        """Give a run's own family the weights that it has here."""
        vectorised.assign(self.runs[k].family, self.weights[k])

    def release(self) -> None:
        """Free the step's memory now. The module is in reference cycles, which are freed late."""
        for name in ("objective", "_step", "_draws", "_epoch"):
            vars(self).pop(name, None)
        self.weights.grad = None

    def _report(self, k: int, whole: dict[str, Any] | None) -> bool:
        """Call a fit's `on_progress`, which may stop it. What goes wrong is that fit's alone."""
        run = self.runs[k]
        if run.has_broken_down():
            self.write_back(k)
            run.error = run.breakdown()
            return True
        if whole and run.is_over:  # it is asked for again once the others have moved on
            whole, k = checkpoints.rows(whole, k), 0
        run.checkpoint = whole and functools.partial(checkpoints.dumps, whole, k, run)  # type: ignore[assignment]
        try:
            refresh = functools.partial(self.write_back, self.runs.index(run))
            stop = bool(run.on_progress and run.on_progress(run.progress(refresh)))
        except Exception as error:
            run.error, stop = error, True
        if not run.is_over:
            run.checkpoint = None
        return stop

    def _prepare(self, step: int, lead: Run) -> Size:
        """Set this step's objective and function, and return the size of its likelihood."""
        size = self.plan.size_at(lead.schedule, step)
        if lead.frozen and not lead.schedule.warming(step):
            for k in self.active:
                self.write_back(k)
                self.runs[k].family.sort(lead.joint.covariates)
                self.runs[k].frozen = False
        self._adapt(step, lead, size)
        fits = tuple(sorted(self.active, key=lambda k: not self.runs[k].float32))
        single = sum(self.runs[k].float32 for k in fits)
        gradients = frozenset(self.runs[k].by_path for k in fits)
        phase = Phase(fits, single, gradients, self.plan.draws_at(lead.schedule, step), lead.frozen)
        if changed := phase != self.phase:
            self.phase, self.objective = phase, Objective([self.runs[k] for k in fits], phase.draws)
            everyone = fits == tuple(range(len(self.runs)))
            self.index = slice(None) if everyone else torch.tensor(fits, device=self.device)
        if changed or size != self._size:
            self._size, self._step = size, functools.partial(self.step, size)
            if not self.callbacks and self.trainer.world_size == 1:
                self._step = graphs.replayed(self._step, self.device)
        return size

    @torch.no_grad()
    def _adapt(self, step: int, lead: Run, size: Size) -> None:
        """Tune each process, and its baseline, to the family's central draw."""
        whole, has_mean = self.plan.size, bool(lead.joint.mean)
        moves = whole.inducing or whole.has_sites or has_mean
        if step and (step % ADAPT_EVERY or not moves):
            return
        for k in self.active:
            if self.plan.uses_subsets and self.runs[k].schedule.decayed(step) > 0.5:
                continue  # the fit is settling, and new inducing rows would move its optimum
            self.write_back(k)
            joint, family = self.runs[k].joint, self.runs[k].family
            centre, _ = family(self.weights.new_zeros(1, joint.dim))
            joint.process.adapt(joint.unpack(centre), on_subsets=size != whole)
            if step == 0 or has_mean:
                self.baseline[k] = joint.baseline(centre)

    def _check_accuracy(self) -> None:
        """Choose each fit's gradient and precision for the next epoch."""
        assert self.phase
        runs = [self.runs[k] for k in self.phase.fits]
        # The noise of subsets keeps the misfit high.
        near = (self.misfit < NEAR) | self.plan.uses_subsets
        self.by_path.copy_(near & (self.alignment > ALIGNED) & (self.settings.gradient == "path"))
        for run, by_path in zip(self.runs, self.by_path.tolist(), strict=True):
            run.by_path = by_path
        if any(run.float32 for run in runs):
            ahead = self.plan.size_at(runs[0].schedule, self.steps + EPOCH)
            errors = self.objective.float32_errors(self._draws, ahead.rows)
            for run, error in zip(runs, self.trainer.strategy.broadcast(errors), strict=True):
                run.check_float32(math.inf if ahead.inducing else error)

    def _clip(self, elbo: Tensor) -> Tensor:
        """Clip each fit's gradient, or zero it if the step is not finite. Returns which are."""
        gradient, usual = self.weights.grad, self.usual_norm
        assert gradient is not None
        norm = torch.linalg.vector_norm(gradient, dim=1)
        finite, factor = (norm + elbo).isfinite(), torch.ones_like(norm)
        if self.settings.clip:
            factor = (self.settings.clip * usual / norm).clamp(max=1)
            mean = torch.where(usual.isinf(), norm, usual.lerp(factor * norm, 0.1))
            usual.copy_(torch.where(finite, mean, usual))
        gradient.mul_(torch.where(finite, factor, 0)[:, None]).nan_to_num_()
        return finite

    def _rates(self, step: int) -> list[float]:
        rates = [0.0] * len(self.runs)
        for k in self.active:
            rates[k] = self.runs[k].train.lr * self.runs[k].schedule.rate(step)
        return rates

    def _noise(self, step: int) -> Tensor:
        """This rank's base noise for the fits that train, as (fits, draws, dim)."""
        assert self.phase
        if self._epoch[0] != (epoch := step // EPOCH):
            most = max(self.plan.initial_draws, self.plan.draws.usual)
            each = [run.family.noise(EPOCH * most, run.seed, epoch) for run in self.runs]
            self._epoch = epoch, torch.stack(each).to(self.device).unflatten(1, (EPOCH, most))
        draws = slice(self.global_rank, self.phase.draws, self.trainer.world_size)
        return self._epoch[1][:, step % EPOCH, draws][self.index]

    def _agree(self) -> None:
        """Have all ranks stop if a callback asks one to. None can take a decided stop back."""
        first, asked = self.runs[0], bool(self.trainer.should_stop)
        if self.callbacks and self.trainer.strategy.reduce_boolean_decision(asked, all=False):
            first.ended_by_callback |= not first.is_over
        self.trainer.should_stop = all(self.runs[k].is_over for k in self.active)

    def _summed(self, tensor: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(tensor, reduce_op="sum")

    def _log(self, elbo: float, **options: Any) -> None:
        """Lightning would log a plain number in float32."""
        self.log("elbo", self.weights.new_tensor(elbo), prog_bar=True, **options)


def _follow(mean: Tensor, now: Tensor, counts: Tensor) -> None:
    """Move the running means of the fits whose value `counts`."""
    mean.lerp_(torch.where(counts, now, mean), 0.1)
