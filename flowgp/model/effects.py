"""The fitted function along one or two covariates, with the others held at typical values."""

import numpy as np
import pandas as pd

from flowgp.data.messages import listing
from flowgp.errors import FlowGPError
from flowgp.model.posterior import Posterior


def effect(model: Posterior, names: list[str], level: float) -> pd.DataFrame:
    """`mean`, `lower` and `upper` of the noise-free function, indexed by a grid over `names`.

    Other numbers stand at their median, and other categories at their commonest level.
    """
    encoding = model.preprocessor
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise FlowGPError("An effect is drawn over one covariate or two different ones.")
    if unknown := [name for name in names if name not in encoding.names]:
        raise FlowGPError(f"The model does not use {listing(unknown)}.")
    typical, axes, training = {}, {}, encoding.unscaled(model.x)
    for index, name in enumerate(encoding.names):
        own = encoding.feature_index == index
        if levels := encoding.levels(name):
            typical[name], axes[name] = levels[encoding.fill[own].argmax()], np.array(levels)
        else:
            values = training[:, own]
            points = 100 if len(names) == 1 else 30
            typical[name] = encoding.fill[own][0]
            axes[name] = np.linspace(values.min(), values.max(), points)
    grid = pd.MultiIndex.from_product([axes[name] for name in names], names=names)
    rows = pd.DataFrame(typical | {name: grid.get_level_values(name) for name in names})
    tail = (1 - level) / 2
    batches = [
        np.c_[mixture.mean(), mixture.quantile(tail), mixture.quantile(1 - tail)]
        for _, mixture in model.predictive(rows, noise=False)
    ]
    return pd.DataFrame(np.concatenate(batches), grid, ["mean", "lower", "upper"])
