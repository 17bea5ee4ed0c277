"""The oracle's score on simulated data with non-Gaussian outcomes: that of the true parameters."""

import numpy as np
import torch

from flowgp import outcomes
from flowgp.config.fit import Model
from flowgp.data.dataset import Dataset
from flowgp.gp.covariance import Covariance
from flowgp.gp.exact import Exact
from flowgp.gp.kernels import SquaredExponential
from flowgp.outcomes.outcome import Predicted


def lpds(data: Dataset) -> float | None:
    """The mean log predictive density of the test rows, or None without a truth or test rows.

    The latent function's posterior is approximated by Gaussian sites, as in a fit.
    """
    if not (data.simulator and len(data.y_test)):
        return None
    assert data.true_theta is not None
    likelihood, center, scale, values = data.simulator
    outcome = outcomes.KINDS[likelihood](Model(), False, None, center, scale)
    x, new, y, theta = (
        torch.tensor(each.to_numpy(np.float64))
        for each in (data.x_train, data.x_test, data.y_train, data.true_theta)
    )
    covariance = Covariance(SquaredExponential())
    process = outcome.process(x, y, torch.arange(len(theta)), Exact(covariance))
    own = {name: x.new_tensor([value]) for name, value in values.items()}
    truth = outcome.unpack(own | {"theta": theta[None]})
    found = process.predict(truth._replace(sites=process.own_sites(truth)), new)
    shaped = {name: value[:, None].numpy() for name, value in own.items()}
    predicted = Predicted(found.mean.numpy(), found.variance.numpy(), values=shaped)
    return float(outcome.predictive(predicted).log_density(data.y_test.to_numpy(np.float64)).mean())
