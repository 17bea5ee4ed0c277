"""Other libraries' fits, each set up as its own documentation advises."""

import ctypes
import time
from typing import Any

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

from flowgp.data.dataset import Dataset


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


def _lpds(data: Dataset, mean: np.ndarray, std: np.ndarray) -> float:
    """The test LPDS of an equal mixture of normals, one per row of `mean` and `std`."""
    densities = norm.logpdf(data.y_test.to_numpy(), mean, std)
    return float((logsumexp(densities, axis=0) - np.log(len(mean))).mean())
