"""Other libraries' fits, each set up as its own documentation advises."""

import ctypes
import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import norm

from flowgp.data.dataset import Dataset
from flowgp.data.preprocess import Preprocessor


def keep_freed_memory() -> None:
    """Stop glibc from returning memory after each step, which can cost a peer most of its time."""
    mallopt = ctypes.CDLL(None).mallopt
    for parameter, value in {-1: 2**31 - 1, -4: 0, -8: 1}.items():  # trimming, mmap, arenas
        mallopt(parameter, value)


def saas(data: Dataset) -> dict[str, Any]:
    """BoTorch's SAAS model with its default NUTS: inputs on the unit cube, y standardised."""
    import torch
    from botorch.fit import fit_fully_bayesian_model_nuts
    from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
    from botorch.models.transforms import Normalize, Standardize

    keep_freed_memory()
    x, y = torch.tensor(data.x_train.to_numpy()), torch.tensor(data.y_train.to_numpy())
    start = time.process_time()
    model = SaasFullyBayesianSingleTaskGP(
        x, y[:, None], input_transform=Normalize(x.shape[1]), outcome_transform=Standardize(1)
    )
    fit_fully_bayesian_model_nuts(model, disable_progbar=True)
    seconds = time.process_time() - start
    with torch.no_grad():
        posterior = model.posterior(torch.tensor(data.x_test.to_numpy()), observation_noise=True)
        mean, std = posterior.mean[..., 0].numpy(), posterior.variance[..., 0].sqrt().numpy()
    return {"lpds": _lpds(data, mean, std), "seconds": seconds}


def map_saas(data: Dataset) -> dict[str, Any]:
    mean, variance, seconds = map_saas_ensemble(data.x_train, data.y_train.to_numpy(), data.x_test)
    return {"lpds": _lpds(data, mean, np.sqrt(variance)), "seconds": seconds}


def map_saas_ensemble(
    x: pd.DataFrame, y: np.ndarray, new: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray, float]:
    """BoTorch's four MAP fits under the SAAS prior, with inputs on the unit cube.

    Gives the mean and the variance of each at the `new` rows, and the seconds of the fit.
    """
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
    from botorch.models.transforms import Normalize
    from gpytorch.mlls import ExactMarginalLogLikelihood

    keep_freed_memory()
    torch.manual_seed(0)
    encoding = Preprocessor.fit(x, y, "standard")
    train, test = (torch.tensor(encoding.transform(rows)) for rows in (x, new))
    start = time.process_time()
    model = EnsembleMapSaasSingleTaskGP(
        train, torch.tensor(y)[:, None], input_transform=Normalize(train.shape[1])
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    seconds = time.process_time() - start
    with torch.no_grad():
        posterior = model.posterior(test, observation_noise=True)
        return posterior.mean[..., 0].numpy(), posterior.variance[..., 0].numpy(), seconds


def gpy(data: Dataset) -> dict[str, Any]:
    """GPy's ARD regression, the best of ten restarts, on standardised inputs and target."""
    import GPy

    keep_freed_memory()
    np.random.seed(0)  # GPy draws its restarts from the global generator
    centre, scale = data.x_train.mean(), data.x_train.std(ddof=0)
    x, x_test = (((part - centre) / scale).to_numpy() for part in (data.x_train, data.x_test))
    y = data.y_train.to_numpy()
    start = time.process_time()
    kernel = GPy.kern.RBF(x.shape[1], ARD=True)
    model = GPy.models.GPRegression(x, y[:, None], kernel, normalizer=True)
    model.optimize_restarts(10, verbose=False, robust=True)
    seconds = time.process_time() - start
    mean, variance = model.predict(x_test)
    return {
        "lpds": _lpds(data, mean.T, np.sqrt(variance.T)),
        "seconds": seconds,
        "log_likelihood": float(model.log_likelihood() - len(y) * np.log(y.std())),
    }


def sgpr(data: Dataset, count: int, seconds: float) -> dict[str, Any]:
    """GPyTorch's SGPR with learnt inducing inputs, after `seconds` of Adam at a decaying rate.

    It gets the standardised data and the starting values that flowgp has.
    """
    import gpytorch
    import torch

    keep_freed_memory()
    centre, scale = data.x_train.mean(), data.x_train.std(ddof=0)
    x, x_test = (
        torch.tensor(((v - centre) / scale).to_numpy()) for v in (data.x_train, data.x_test)
    )
    y_centre, y_scale = data.y_train.mean(), data.y_train.std(ddof=0)
    y = torch.tensor(((data.y_train - y_centre) / y_scale).to_numpy())
    noise = gpytorch.likelihoods.GaussianLikelihood()
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=x.shape[1]))
    kernel.base_kernel.lengthscale, kernel.outputscale, noise.noise = x.shape[1] ** 0.5, 1.0, 0.2

    class Sparse(gpytorch.models.ExactGP):
        def __init__(self) -> None:
            super().__init__(x, y, noise)
            self.kernel = gpytorch.kernels.InducingPointKernel(kernel, x[:count].clone(), noise)

        def forward(self, rows: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
            mean = rows.new_zeros(len(rows))
            return gpytorch.distributions.MultivariateNormal(mean, self.kernel(rows))

    model = Sparse().double()
    bound = gpytorch.mlls.ExactMarginalLogLikelihood(noise, model)
    # Lengthscales must travel to hundreds. Of the rates 0.1, 0.5, 2 and 5 for them, 2 did best.
    lengthscale = kernel.base_kernel.raw_lengthscale
    others = [weight for weight in model.parameters() if weight is not lengthscale]
    adam, rates = torch.optim.Adam([{"params": [lengthscale]}, {"params": others}]), (2.0, 0.1)
    start, steps = time.perf_counter(), 0
    while (used := (time.perf_counter() - start) / seconds) < 1:
        for group, rate in zip(adam.param_groups, rates, strict=True):
            group["lr"] = rate * min(1, 2 * (1 - used))
        adam.zero_grad()
        (-bound(model(x), y)).backward()
        adam.step()
        steps += 1
    with torch.no_grad():
        parts = [noise(model.eval()(rows)) for rows in x_test.split(1000)]
        mean = torch.cat([part.mean for part in parts]).numpy() * y_scale + y_centre
        std = torch.cat([part.stddev for part in parts]).numpy() * y_scale
    return {"lpds": _lpds(data, mean[None], std[None]), "steps": steps}


def forest(data: Dataset) -> dict[str, Any]:
    """scikit-learn's random forest, with 500 trees that each see a third of the columns a split."""
    from sklearn.ensemble import RandomForestRegressor

    model = RandomForestRegressor(500, max_features=1 / 3, random_state=0)
    errors = model.fit(data.x_train, data.y_train).predict(data.x_test) - data.y_test
    return {"rmse": float(np.sqrt((errors**2).mean()))}


def _lpds(data: Dataset, mean: np.ndarray, std: np.ndarray) -> float:
    """The test LPDS of an equal mixture of normals, one per row of `mean` and `std`."""
    densities = norm.logpdf(data.y_test.to_numpy(), mean, std)
    return float((logsumexp(densities, axis=0) - np.log(len(mean))).mean())
