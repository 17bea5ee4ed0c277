"""Export the posterior draws as ArviZ's `InferenceData`."""

from typing import Any

from flowgp.errors import FlowGPError
from flowgp.model.posterior import Posterior


def to_arviz(model: Posterior) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise FlowGPError("This needs ArviZ: install flowgp with its extra, `.[arviz]`.") from error

    draws, names = model.draws(), model.preprocessor.covariates
    terms = model.coefficients()["name"].tolist()
    values = draws.to_numpy().reshape(model.summary.get("chains", 1), -1, draws.shape[1])
    scalars = range(len(names), draws.shape[1] - len(terms))
    variables = {"theta": values[..., : len(names)]}
    variables |= {draws.columns[k]: values[..., k] for k in scalars}
    variables |= {"beta": values[..., scalars.stop :]} if terms else {}
    return arviz.from_dict(
        posterior=variables,
        coords={"covariate": names, "term": terms},
        dims={"theta": ["covariate"], "beta": ["term"]},
    )
