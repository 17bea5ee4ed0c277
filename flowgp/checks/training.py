"""Check that a flow layer trains from its initial weights. A weak one only gets a remark."""

import math

import torch
from torch import Tensor, nn

from flowgp.checks.probe import DIMS, Fault, build, normal
from flowgp.config.plugin import Plugin
from flowgp.inference.family import Family
from flowgp.inference.last import Gaussians

CORRELATION, LAYERS, STEPS = 0.8, 4, 600
FIRST_STEPS = 30
"""Every weight must move within these steps. One that is multiplied by a zero needs several."""


def fitting(plugin: Plugin) -> str | None:
    _leave_start(plugin)
    return _learn_correlation(plugin)


def _leave_start(plugin: Plugin) -> None:
    """Require that training moves every weight. Random losses do that for any kind of layer."""
    moved: dict[str, bool] = {}
    changes = []
    for dim in DIMS:
        layer, z = build(plugin, dim), 1.5 * normal(256, dim)
        weights = {k: p for k, p in layer.named_parameters() if p.requires_grad and p.numel()}
        if not (weights and (start := layer(z)[0]).requires_grad):
            continue
        before = {name: weight.detach().clone() for name, weight in weights.items()}
        adam = torch.optim.Adam(weights.values(), 1e-3)
        for _ in range(FIRST_STEPS):
            adam.zero_grad()
            (layer(z)[0] * normal(*z.shape)).sum().backward()
            adam.step()
        changes.append(float((layer(z)[0] - start).detach().abs().max()))
        if not math.isfinite(changes[-1]):
            raise Fault(f"Training gave results that are not finite within {FIRST_STEPS} steps.")
        for name, weight in weights.items():
            moved[name] = moved.get(name, False) or not torch.equal(weight, before[name])
    if stuck := [name for name in moved if not moved[name]]:
        raise Fault(
            f"The layer did not learn: training never moves {', '.join(stuck)} from the start. Two "
            "factors that both start at zero get no gradient, nor does a square, abs or relu at "
            "zero. Start one of them elsewhere."
        )
    if all(change < 1e-9 for change in changes):
        raise Fault(
            "The layer did not learn: training leaves z_next as it was. It needs a weight that "
            "changes z_next, and that does not start far out on a flat curve such as a sigmoid."
        )


def _learn_correlation(plugin: Plugin) -> str | None:
    """Fit a correlated Gaussian, and remark if the layers do not halve mean-field's KL."""
    mean = torch.tensor([1.0, -0.5], dtype=torch.float64)
    covariance = mean.new_tensor([[1, CORRELATION], [CORRELATION, 1]])
    target = torch.distributions.MultivariateNormal(mean, covariance, validate_args=False)
    family = Family(2, [build(plugin, 2, index=k) for k in range(LAYERS)], Gaussians(mean))
    adam = torch.optim.Adam(family.parameters())
    without = -0.5 * math.log(1 - CORRELATION**2)

    def divergence(draws: int) -> Tensor:
        z, log_q = family(normal(draws, 2))
        return (log_q - target.log_prob(z)).mean()

    for step in range(1, STEPS + 1):
        # A deep network is done at the low rates that it needs, and a weak layer at high ones.
        adam.param_groups[0]["lr"] = min(1e-4 * step, 0.03)
        adam.zero_grad()
        divergence(128).backward()
        nn.utils.clip_grad_norm_(family.parameters(), 5.0)
        adam.step()
        if step % 50:
            continue
        with torch.no_grad():
            left = float(divergence(4096))
        if not math.isfinite(left):
            raise Fault(f"Training gave results that are not finite within {step} steps.")
        if left < -0.05:
            raise Fault(f"Training took the KL divergence to {left:.2f}, so log_det is too large.")
        if left < without / 2:
            return None
    return (
        f"The layer trains, but is weak: {LAYERS} layers did not learn a Gaussian with correlation "
        f"{CORRELATION} in {STEPS} steps. The KL divergence is {left:.2f}, and {without:.2f} with "
        "no layer. Learning it takes a layer that both mixes and stretches the entries."
    )
