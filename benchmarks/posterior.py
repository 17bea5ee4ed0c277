"""python -m benchmarks.posterior: each approximation against a long NUTS run of the same model.

The reference is written apart from flowgp: NumPyro, on the hierarchy with its λ left in.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.fits import RELEASED_PRIORS, timed_fit
from benchmarks.harness import Answer, one_core, show, stored
from benchmarks.peers import keep_freed_memory
from benchmarks.problems import CORRELATED, FIRST_SEED, PROBLEMS
from flowgp.data.dataset import Dataset
from flowgp.model.fit import is_poor
from flowgp.priors.triple_gamma import Balanced

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
METHODS = {name: {"flow": name} for name in ("sylvester", "planar", "radial", "iaf")} | {
    "no flow layers": {"options": {"flow.layers": 0}},
    "mean field": {"method": "mean_field"},
    "sylvester, 30 steps": {"steps": 30},
}


def summary(log_theta: np.ndarray) -> Answer:
    pairs = np.corrcoef(log_theta.T)[np.triu_indices(log_theta.shape[1], 1)]
    values = {
        "quantiles": np.quantile(log_theta, LEVELS, 0),
        "sd": log_theta.std(0),
        "pairs": pairs,
    }
    return {name: value.round(3).tolist() for name, value in values.items()}


def kernel_matrix(x: np.ndarray) -> Any:
    """Inside a NumPyro model: v·g(r²) under the default prior, with a lognormal amplitude."""
    import numpyro
    from jax import numpy as jnp
    from numpyro import distributions as dist

    a, c, d = Balanced().a, Balanced().c, x.shape[1]

    def log_f(name: str, top: float, bottom: float, shape: tuple[int, ...]) -> Any:
        """The log of an F(2·top, 2·bottom) variate: a ratio of two gammas with mean one."""
        over, under = (
            numpyro.sample(f"{name}{k}", dist.Gamma(value, value).expand(shape))
            for k, value in enumerate((top, bottom))
        )
        return jnp.log(over) - jnp.log(under)

    square = numpyro.sample("square", dist.Gamma(0.5, 0.5).expand((d,)))
    log_theta = log_f("tau", c, a, ()) + log_f("lambda", a, c, (d,)) + jnp.log(square)
    scaled = x * jnp.exp(numpyro.deterministic("log_theta", log_theta) / 2)
    norms = (scaled**2).sum(1)
    g = jnp.exp(scaled @ scaled.T - (norms[:, None] + norms) / 2)
    return numpyro.sample("v", dist.LogNormal(0, 1)) * g


def sampled(model: Callable[[], None], d: int, depth: int) -> Answer:
    """The summary of one long chain."""
    keep_freed_memory()
    import jax
    import numpyro

    numpyro.enable_x64()
    start = numpyro.infer.init_to_value(values={"tau0": 1 / d, "tau1": 1.0})
    sampler = numpyro.infer.NUTS(model, max_tree_depth=depth, init_strategy=start)
    run = numpyro.infer.MCMC(sampler, num_warmup=400, num_samples=2500, progress_bar=False)
    run.run(jax.random.PRNGKey(0))
    draws = np.asarray(run.get_samples()["log_theta"])
    return summary(draws) | {
        "ess": float(numpyro.diagnostics.effective_sample_size(draws[None]).min()),
        "r_hat": float(numpyro.diagnostics.split_gelman_rubin(draws[None]).max()),
        "divergences": int(run.get_extra_fields()["diverging"].sum()),
    }


def nuts(data: Dataset) -> Answer:
    x, y = ((v - v.mean(0)) / v.std(0) for v in (data.x_train.to_numpy(), data.y_train.to_numpy()))

    def model() -> None:
        import numpyro
        from numpyro import distributions as dist

        covariance = kernel_matrix(x)
        covariance += numpyro.sample("noise", dist.Exponential(10)) * np.eye(len(y))
        numpyro.sample("y", dist.MultivariateNormal(0, covariance), obs=y)

    return sampled(model, x.shape[1], depth=6)


def errors(data: Dataset, reference: Answer, arguments: dict) -> dict[str, float]:
    options = arguments.get("options", {}) | RELEASED_PRIORS
    model, _ = timed_fit(data, **arguments | {"options": options})
    found = summary(np.log(model.sample_posterior(10_000).filter(like="theta").to_numpy()))
    differences = {
        name: np.subtract(found[name], reference[name]) for name in ("quantiles", "pairs")
    }
    return {
        "quantile error": np.abs(differences["quantiles"] / reference["sd"]).mean(),
        "correlation error": np.sqrt((differences["pairs"] ** 2).mean()),
        **{name: model.summary_[name] for name in ("elbo", "pareto_k", "weight_spread")},
        "warned": is_poor(model.summary_),
    }


if __name__ == "__main__":
    one_core()
    rows, chains = {}, {}
    for problem, count in zip(CORRELATED, (2, 2, 1), strict=True):
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            reference = stored(nuts, problem, seed)
            chains[problem, seed] = {k: reference[k] for k in ("ess", "r_hat", "divergences")}
            data = PROBLEMS[problem](seed)
            for name, arguments in METHODS.items():
                rows[f"d={data.x_train.shape[1]}", name, problem, seed] = errors(
                    data, reference, arguments
                )
    table = pd.DataFrame.from_dict(rows, orient="index")
    show("The reference runs", pd.DataFrame.from_dict(chains, orient="index"))
    show(
        "Errors in log θ: quantiles in posterior sd", table.groupby(level=[0, 1], sort=False).mean()
    )
    calibration = table.groupby("warned")["quantile error"].agg(["count", "min", "mean", "max"])
    show("Quantile error with and without the warning", calibration)
