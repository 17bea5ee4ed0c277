"""The fitted function along one or two covariates, with the others held at typical values."""

import numpy as np
import pandas as pd

from flowgp.data.messages import listing
from flowgp.errors import FlowGPError
from flowgp.model.posterior import Posterior, joined


def effect(
    model: Posterior, names: list[str], level: float, output: str | int | None = None
) -> pd.DataFrame:
    """`mean`, `lower` and `upper` of the noise-free function, indexed by a grid over `names`.

    Other numbers stand at their median, and other categories at their commonest level.
    """
    encoding, suffix = model.preprocessor, _suffix(model, output)
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise FlowGPError("An effect is drawn over one covariate or two different ones.")
    if unknown := [name for name in names if name not in encoding.names]:
        raise FlowGPError(f"The model does not use {listing(unknown)}.")
    typical, axes, training = {}, {}, encoding.unscaled(model.x)
    for index, name in enumerate(encoding.names):
        own = encoding.feature_index == index
        if levels := encoding.levels(name):
            typical[name], axes[name] = levels[encoding.imputed[own].argmax()], np.array(levels)
        else:
            values = training[:, own]
            points = 100 if len(names) == 1 else 30
            typical[name] = encoding.imputed[own][0]
            axes[name] = np.linspace(values.min(), values.max(), points)
    grid = pd.MultiIndex.from_product([axes[name] for name in names], names=names)
    rows = pd.DataFrame(typical | {name: grid.get_level_values(name) for name in names})
    tail, batches = (1 - level) / 2, model.predictive(rows, noise=False)
    table = joined([model.joint.outcome.table(found, tail) for _, found in batches])
    columns = ("mean", "lower", "upper")
    return pd.DataFrame({name: table[name + suffix] for name in columns}, grid)


def _suffix(model: Posterior, output: str | int | None) -> str:
    """The suffix of that output's column names: "[NAME]", or "" if there is only one."""
    if model.joint.process.y.ndim == 1:
        if output not in (None, 0):
            raise FlowGPError(f"The model has one output, so there is no output={output!r}.")
        return ""
    names = model.joint.outcome.names
    if (name := dict(enumerate(names)).get(output, output)) not in names:  # type: ignore[arg-type]
        raise FlowGPError(f"Choose one of the model's outputs with output=: {listing(names, 20)}.")
    return f"[{name}]"
