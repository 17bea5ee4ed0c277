"""python -m benchmarks.latent: the posterior of θ under sites, against NUTS on the latent model.

NUTS samples each row's latent value, or for Student-t noise its weight, and so needs no bound.
The Gaussian rows have no sites, and show how much of an error is the flow's own.
"""

import functools

import numpy as np
import pandas as pd
import torch

from benchmarks.fits import RELEASED_PRIORS, timed_fit
from benchmarks.harness import Answer, one_core, show, stored
from benchmarks.posterior import kernel_matrix, sampled, summary
from benchmarks.problems import FIRST_SEED
from flowgp.data.dataset import Dataset
from flowgp.data.simulated import simulate
from flowgp.outcomes import KINDS
from flowgp.outcomes.outcome import OutcomeModel

SEEDS = range(FIRST_SEED, FIRST_SEED + 4)
OPTIONS = RELEASED_PRIORS | {"model.warp": "none", "model.warp_covariates": False}


def latent_nuts(outcome: OutcomeModel, data: Dataset) -> Answer:
    """Only the link's centre and scale, which are constants of the model, come from `outcome`."""
    x, y, likelihood = data.x_train.to_numpy(), data.y_train.to_numpy(), outcome.model.likelihood
    x, eye = (x - x.mean(0)) / x.std(0), np.eye(len(y))

    def model() -> None:
        from jax import numpy as jnp
        from numpyro import distributions as dist
        from numpyro import sample

        k, weights = kernel_matrix(x), 1.0
        if likelihood == "student_t":
            half = 1 + sample("nu", dist.Gamma(2, 0.1)) / 2
            weights = sample("weights", dist.Gamma(half, half).expand(y.shape))
        if not outcome.is_discrete:
            k += eye * sample("noise", dist.Exponential(10)) / weights
            sample("y", dist.MultivariateNormal(0, k), obs=(y - outcome.center) / outcome.scale)
            return
        f = jnp.linalg.cholesky(k + 1e-8 * eye) @ sample("white", dist.Normal().expand(y.shape))
        link = outcome.center + outcome.scale * (f + sample("intercept", dist.Normal(0, 1.5)))
        if likelihood == "bernoulli":
            sample("y", dist.Bernoulli(logits=link), obs=y)
        elif likelihood == "poisson":
            sample("y", dist.Poisson(jnp.exp(link)), obs=y)
        else:
            size = sample("root", dist.HalfNormal()) ** -2
            sample("y", dist.NegativeBinomial2(jnp.exp(link), size), obs=y)

    return sampled(model, x.shape[1], depth=7 if outcome.is_discrete else 6)


def compared(likelihood: str, seed: int) -> dict[str, float]:
    data = simulate(100, 10, 0.7, 0.5, 0, seed, likelihood)
    posterior = timed_fit(data, likelihood=likelihood, options=OPTIONS)[0].posterior_
    joint, z = posterior.joint, posterior.sample(4000, 0)
    method = functools.update_wrapper(functools.partial(latent_nuts, joint.outcome), latent_nuts)
    reference, found = stored(method, likelihood, seed, data), summary(z[:, :10].numpy())
    with torch.no_grad():
        shared = joint.unpack(z[:100])
        own = shared._replace(sites=joint.process.own_sites(shared))
        lost = joint.process.log_likelihood(own) - joint.process.log_likelihood(shared)
    ours, theirs = (np.array(each["quantiles"]) for each in (found, reference))
    widths, active = (ours[4] - ours[0]) / (theirs[4] - theirs[0]), data.true_theta.to_numpy() > 0
    return {
        "signal": posterior.summary["signal"],
        "quantile error": float(np.abs((ours - theirs) / reference["sd"]).mean()),
        "width, active": float(np.exp(np.log(widths[active]).mean())),
        "width, idle": float(np.exp(np.log(widths[~active]).mean())),
        "nats lost by sharing": float(lost.mean()),
        **{name: reference[name] for name in ("ess", "r_hat", "divergences")},
    }


if __name__ == "__main__":
    one_core()
    rows = {(name, seed): compared(name, seed) for name in KINDS for seed in SEEDS}
    title = "Errors in log θ: quantiles in posterior sd, and 90% intervals as a share of NUTS's"
    show(title, table := pd.DataFrame.from_dict(rows, orient="index"), 2)
    means = table[table["signal"]].groupby(level=0, sort=False).mean()
    show("Means over the data sets with a signal", means.iloc[:, 1:5], 2)
