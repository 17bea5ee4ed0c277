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
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise FlowGPError("An effect is drawn over one covariate or two different ones.")
    if unknown := [name for name in names if name not in model.preprocessor.names]:
        raise FlowGPError(f"The model does not use {listing(unknown)}.")
    suffix, (table,) = _suffix(model, output), _tables(model, [names], level)
    return _of_output(table, suffix)


def one_by_one(
    model: Posterior, pairs: list[tuple[str, str]], level: float
) -> dict[tuple[str, str], pd.DataFrame]:
    """The `effect` for each pair of a covariate and an output, which is "" if there is only one."""
    names = list(dict.fromkeys(name for name, _ in pairs))
    tables = dict(zip(names, _tables(model, [[name] for name in names], level), strict=True))
    return {(n, out): _of_output(tables[n], _suffix(model, out or None)) for n, out in pairs}


def _tables(model: Posterior, varied: list[list[str]], level: float) -> list[pd.DataFrame]:
    """The predictions over a grid for each list of covariates. One pass makes them all."""
    encoding, typical = model.preprocessor, {}
    training = encoding.unscaled(model.x)
    for index, name in enumerate(encoding.names):
        own, levels = encoding.imputed[encoding.feature_index == index], encoding.levels(name)
        typical[name] = levels[own.argmax()] if levels else own[0]

    def axis(name: str, points: int) -> np.ndarray:
        values = training[:, encoding.feature_index == encoding.names.index(name)]
        return np.array(encoding.levels(name) or np.linspace(values.min(), values.max(), points))

    grids = [
        pd.MultiIndex.from_product([axis(n, 100 if len(of) == 1 else 30) for n in of], names=of)
        for of in varied
    ]
    if not grids:
        return []
    rows = pd.concat(pd.DataFrame(typical | dict(grid.to_frame(index=False))) for grid in grids)
    tail, batches = (1 - level) / 2, model.predictive(rows.reset_index(drop=True), noise=False)
    table = pd.DataFrame(joined([model.outcome.table(found, tail) for _, found in batches]))
    ends = np.cumsum([len(grid) for grid in grids])
    return [
        table[end - len(grid) : end].set_axis(grid) for grid, end in zip(grids, ends, strict=True)
    ]


def _of_output(table: pd.DataFrame, suffix: str) -> pd.DataFrame:
    return pd.DataFrame({name: table[name + suffix] for name in ("mean", "lower", "upper")})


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
