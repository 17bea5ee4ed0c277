"""python -m benchmarks.likelihood: the marginal likelihood and its gradient, beside GPyTorch."""

from collections.abc import Callable

import gpytorch
import pandas as pd
import torch
from torch import Tensor

from benchmarks.harness import one_core, race, show
from flowgp.gp.covariance import Covariance
from flowgp.gp.effort import Effort
from flowgp.gp.exact import Exact
from flowgp.gp.kernels import SquaredExponential
from flowgp.gp.process import Parameters, Process

Call = Callable[[], tuple[Tensor, ...]]
SIZES = {(10, 100, 50): 30, (10, 500, 50): 3, (2, 1362, 363): 1, (2, 2500, 200): 1}


def problem(draws: int, n: int, d: int, device: str = "cpu") -> tuple[Tensor, Tensor, Parameters]:
    torch.manual_seed(0)
    x, y, theta = torch.randn(n, d), torch.randn(n), (0.5 + torch.rand(draws, d)) / d
    values = (theta, 0.5 + torch.rand(draws), 0.1 + 0.1 * torch.rand(draws))
    x, y, *leaves = (value.to(device, torch.float64) for value in (x, y, *values))
    return x, y, Parameters(*(leaf.requires_grad_() for leaf in leaves))


def ours(x: Tensor, y: Tensor, p: Parameters, float32: bool = False) -> Call:
    kernel, index = SquaredExponential(), torch.arange(x.shape[1], device=x.device)
    process = Process(x, y, index, Exact(Covariance(kernel)))

    def call() -> tuple[Tensor, ...]:
        value = process.log_likelihood(p, Effort(float32=float32))
        return value, *torch.autograd.grad(value.sum(), p[:3])

    return call


def theirs(x: Tensor, y: Tensor, p: Parameters) -> Call:
    """A batched ARD kernel with an exact Cholesky factorisation, differentiated by autograd."""
    batch = torch.Size([len(p.theta)])
    rbf = gpytorch.kernels.RBFKernel(ard_num_dims=x.shape[1], batch_shape=batch)
    kernel = gpytorch.kernels.ScaleKernel(rbf, batch_shape=batch).to(x)
    noise = gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch).to(x)
    rbf.lengthscale, kernel.outputscale = p.theta.detach().rsqrt()[:, None], p.amplitude.detach()
    noise.noise = p.noise.detach()[:, None]
    weights = [*kernel.parameters(), *noise.parameters()]

    def call() -> tuple[Tensor, ...]:
        with gpytorch.settings.fast_computations(False, False, False):
            mean = y.new_zeros(*batch, len(y))
            value = noise(gpytorch.distributions.MultivariateNormal(mean, kernel(x))).log_prob(y)
            return value, *torch.autograd.grad(value.sum(), weights)

    return call


def compare(size: tuple[int, int, int], calls: int) -> dict[str, float]:
    (draws, n, d), given = size, problem(*size)
    square = torch.randn(1000, 1000, dtype=torch.float64)
    contestants = {
        "flowgp": ours(*given),
        "float32": ours(*given, float32=True),
        "GPyTorch": theirs(*given),
        "product": lambda: square @ square,
    }
    torch.testing.assert_close(contestants["flowgp"]()[0], contestants["GPyTorch"]()[0])
    seconds = race(contestants, calls)
    least = draws * (n**3 + 2 * n * n * d)  # the operations of the inverse and the two products
    return {
        "flowgp ms": 1000 * seconds["flowgp"],
        "GPyTorch ms": 1000 * seconds["GPyTorch"],
        "ratio": seconds["GPyTorch"] / seconds["flowgp"],
        "share of product rate": least / seconds["flowgp"] / (2e9 / seconds["product"]),
        "product GFLOP/s": 2 / seconds["product"],
        "float32 speed-up": seconds["flowgp"] / seconds["float32"],
    }


if __name__ == "__main__":
    one_core()
    rows = {str(size): compare(size, calls) for size, calls in SIZES.items()}
    show("Value and gradient at (draws, N, d), float64, one core", pd.DataFrame(rows).T, 2)
