"""The fitted function along one or two covariates, with the others held at typical values."""

from typing import Any

import numpy as np
import pandas as pd

from flowgp.data import dates
from flowgp.data.messages import listing
from flowgp.data.preprocess import indicator_name
from flowgp.errors import FlowGPError
from flowgp.model.posterior import Posterior, joined

_SECONDS = {"days": 86_400, "hours": 3600, "minutes": 60}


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
    axes = [_axis(model, name, 100 if len(names) == 1 else 30) for name in names]
    suffix, grid = _suffix(model, output), pd.MultiIndex.from_product(axes, names=names)
    (table,) = _tables(model, [grid.to_frame(index=False)], level)
    return _of_output(table, suffix).set_axis(grid)


def one_by_one(
    model: Posterior, pairs: list[tuple[str, str]], level: float
) -> dict[tuple[str, str], pd.DataFrame]:
    """The `effect` for each pair of a covariate and an output, which is "" if there is only one.

    Each is indexed by the covariate's values as a reader knows them, such as dates.
    """
    grids = {name: _readable(model, name) for name, _ in pairs}
    tables = dict(zip(grids, _tables(model, [*grids.values()], level), strict=True))
    return {(n, out): _of_output(tables[n], _suffix(model, out or None)) for n, out in pairs}


def _axis(model: Posterior, name: str, points: int) -> np.ndarray:
    if levels := model.preprocessor.levels(name):
        return np.array(levels)
    values = _observed(model, name)
    return np.linspace(values[0], values[-1], points)


def _observed(model: Posterior, name: str) -> np.ndarray:
    """The distinct training values of a column of numbers."""
    encoding = model.preprocessor
    return np.unique(encoding.unscaled(model.x)[:, encoding.labels.index(name)])


def _readable(model: Posterior, name: str) -> pd.DataFrame:
    """A grid of one column, indexed by what to call its values."""
    encoding, conventions = model.preprocessor, model.preprocessor.conventions
    gaps = {indicator_name(column): column for column in encoding.indicators}
    if name in gaps:
        cells = {gaps[name]: [_typical(model)[gaps[name]], np.nan]}
        return pd.DataFrame(cells, pd.Index(["no", "yes"], name=name))
    values, time = _axis(model, name, 100), conventions.times.get(name)
    shown, unit = pd.Index(values), conventions.units.get(name)
    if time == "date":
        shown = pd.DatetimeIndex([dates.moment_of(year) for year in values])
    elif time:
        fitting = (each for each in _SECONDS.items() if values[-1] >= 3 * each[1])
        unit, seconds = next(fitting, ("seconds", 1))
        shown = shown / seconds
    elif not encoding.levels(name) and len(observed := _observed(model, name)) == 2:
        values, shown = observed, pd.Index([f"{round(each, 9):zg}" for each in observed])
    return pd.DataFrame({name: values}, shown.rename(f"{name} ({unit})" if unit else name))


def _typical(model: Posterior) -> dict[str, Any]:
    encoding, typical = model.preprocessor, {}
    for index, name in enumerate(encoding.names):
        own, levels = encoding.imputed[encoding.feature_index == index], encoding.levels(name)
        typical[name] = levels[own.argmax()] if levels else own[0]
    return typical


def _tables(model: Posterior, grids: list[pd.DataFrame], level: float) -> list[pd.DataFrame]:
    """The predictions over each grid of some columns, under its index. One pass makes them all."""
    if not grids:
        return []
    typical = _typical(model)
    parts = (pd.DataFrame(typical | grid.to_dict("list")) for grid in grids)
    batches = model.predictive(pd.concat(parts, ignore_index=True), noise=False)
    table = pd.DataFrame(joined([model.outcome.table(f, (1 - level) / 2) for _, f in batches]))
    ends = np.cumsum([len(grid) for grid in grids])
    return [table[end - len(g) : end].set_axis(g.index) for g, end in zip(grids, ends, strict=True)]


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
