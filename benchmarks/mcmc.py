"""Long MCMC that mixes between modes, as a reference for the flows and for their evidence.

It shares the model's density with flowgp, and none of its inference. Hamiltonian Monte Carlo runs
on ±θ^¼, where the default prior has no pole, and swaps of two θ jump between the modes.
"""

import math

import torch
from torch import Tensor

from flowgp.inference.joint import Joint


class Chains:
    """Chains whose target is prior × likelihood^`power`."""

    def __init__(self, joint: Joint, z: Tensor, seed: int = 0) -> None:
        self.joint, self.d, self.power, self.step = joint, joint.covariates, 1.0, 0.01
        self.random = torch.Generator().manual_seed(seed)
        self.position = torch.cat([(z[:, : self.d] / 4).exp(), z[:, self.d :]], 1)
        self.scale = torch.where(torch.arange(joint.dim) < self.d, 1.0, 3.0)
        self.log_likelihood = self._evaluate(self.position)[0]
        x = joint.process.x
        self.alike = (torch.corrcoef(x.T).abs() ** 10 + 1e-6).fill_diagonal_(0)

    @property
    def z(self) -> Tensor:
        return self._z(self.position)

    def leap(self, steps: int, adapt: bool) -> None:
        position, momentum = self.position, self._normal(*self.position.shape)
        size = self.step * self.scale * (0.3 + 1.4 * self._uniform(len(position), 1))
        _, before, gradient = self._evaluate(position)
        before = before - momentum.square().sum(1) / 2
        for _ in range(steps):
            momentum = momentum + size / 2 * gradient
            position = position + size * momentum
            likelihood, after, gradient = self._evaluate(position)
            momentum = momentum + size / 2 * gradient
        rate = self._accept(position, likelihood, after - momentum.square().sum(1) / 2 - before)
        self.step *= math.exp(0.2 * (rate - 0.7) * adapt)

    def swap(self) -> None:
        """A pair is chosen by the sum of its θ, and by how alike its covariates are."""
        first = torch.multinomial(self._weights(self.position), 1, generator=self.random)
        second = torch.multinomial(self.alike[first[:, 0]], 1, generator=self.random)
        pair = torch.cat([first, second], 1)
        position = self.position.scatter(1, pair, self.position.gather(1, pair.flip(1)))
        with torch.no_grad():
            likelihood = self.joint.log_likelihood(self._z(position))
        there, back = (
            (self._weights(p) / self.alike.sum(1)).gather(1, pair).sum(1)
            for p in (self.position, position)
        )
        gain = self.power * (likelihood - self.log_likelihood)
        self._accept(position, likelihood, gain + (back / there).log())

    def _weights(self, position: Tensor) -> Tensor:
        return position[:, : self.d] ** 4

    def _accept(self, position: Tensor, likelihood: Tensor, log_ratio: Tensor) -> float:
        taken = self._uniform(len(position)).log() < log_ratio
        self.position = torch.where(taken[:, None], position, self.position)
        self.log_likelihood = torch.where(taken, likelihood, self.log_likelihood)
        return float(taken.double().mean())

    def _z(self, position: Tensor) -> Tensor:
        return torch.cat([4 * position[:, : self.d].abs().log(), position[:, self.d :]], 1)

    def _evaluate(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log likelihood, the log target, and the target's gradient."""
        position = position.detach().requires_grad_()
        z = self._z(position)
        likelihood = self.joint.log_likelihood(z)
        target = self.power * likelihood + self.joint.log_prior(z) - z[:, : self.d].sum(1) / 4
        (gradient,) = torch.autograd.grad(target.sum(), position)
        return likelihood.detach(), target.detach(), gradient.nan_to_num()

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.random, dtype=torch.float64)

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.random, dtype=torch.float64)


def sample(joint: Joint, start: Tensor, rounds: int, leaps: int = 10, swaps: int = 10) -> Tensor:
    """Draws as (chains, rounds, dim), after a quarter as many rounds of warm-up."""
    chains, draws = Chains(joint, start), []
    for step in range(-rounds // 4, rounds):
        chains.leap(leaps, adapt=step < 0)
        for _ in range(swaps):
            chains.swap()
        draws.append(chains.z)
    return torch.stack(draws[-rounds:], 1)


def log_evidence(joint: Joint, rounds: int, count: int = 64, seed: int = 0) -> tuple[float, float]:
    """The log evidence and its error, by annealing from exact draws of the released priors."""
    model = joint.outcome.model
    assert (model.amplitude_prior, model.noise_prior) == ("lognormal", "exponential")
    torch.manual_seed(seed)
    a, c, d = (torch.tensor(v, dtype=torch.float64) for v in (joint.prior.a, joint.prior.c, 1))
    f, gamma = torch.distributions.FisherSnedecor, torch.distributions.Gamma
    tau = f(2 * c, 2 * a).sample((count, 1))
    theta = gamma(d / 2, 1 / (2 * tau * f(2 * a, 2 * c).sample((count, joint.covariates)))).sample()
    noise = gamma(d, model.noise_rate * d).sample((count, 1))
    z = torch.cat([theta.log(), tau.log(), noise.log(), torch.randn(count, 1).double()], 1)
    chains, log_weights = Chains(joint, z, seed + 1), z.new_zeros(count)
    chains.power = 0.0
    for power in torch.linspace(0, 1, rounds + 1)[1:].pow(3).tolist():
        log_weights += (power - chains.power) * chains.log_likelihood
        chains.power = power
        chains.leap(8, adapt=True)
        chains.swap()
    relative = count * log_weights.softmax(0)
    return float(log_weights.logsumexp(0)) - math.log(count), float(relative.std()) / count**0.5
