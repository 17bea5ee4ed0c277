"""The log axis, colours and titles of θ plots."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from flowgp.plots.colours import GROUPED, IDLE, RELEVANT
from flowgp.plots.groups import grouped

NAMED = 25
"""How many of the top covariates are drawn with their names."""


def colours(table: pd.DataFrame) -> list[str]:
    alone = np.where(table["probability"] > 0.5, RELEVANT, IDLE)
    return np.where(grouped(table), GROUPED, alone).tolist()


def keys(table: pd.DataFrame) -> dict[str, str]:
    """The legend, as a colour for each label."""
    groups = {"one of its group matters": GROUPED} if grouped(table).any() else {}
    return {"relevant": RELEVANT, **groups, "not relevant": IDLE}


def logs(table: pd.DataFrame, least: float, truth: pd.Series | None) -> list[np.ndarray]:
    """log₁₀ of the median, the interval's ends and the truth, none below `least`."""
    true = np.full(len(table), np.nan) if truth is None else truth.reindex(table["name"]).to_numpy()
    columns = [table[name].to_numpy() for name in ("median", "lower", "upper")]
    columns.append(np.where(true > 0, true, np.nan))
    return [np.log10(np.maximum(column, least)) for column in columns]


def floor(threshold: float) -> float:
    """The smallest θ that is drawn. An irrelevant θ has a tail dozens of decades below it."""
    return 10.0 ** (round(np.log10(threshold)) - 6)


def ticks(low: float, high: float, least: float, most: int) -> dict[float, str]:
    """Tick labels by position, between the log₁₀ values `low` and `high`. `least` gets a ≤."""
    if high - low >= 2:
        values = 10 ** np.arange(np.ceil(low - 1e-9), high, np.ceil((high - low) / most))
    elif high - low >= 0.9:
        values = np.outer(10 ** np.arange(np.floor(low), high), [1, 3]).ravel()
    else:
        values = np.asarray(MaxNLocator(most).tick_values(10**low, 10**high))
    values = values[(0.999 * 10**low <= values) & (values <= 1.001 * 10**high)]
    values = values[:: -(-len(values) // (most + 1)) or 1]
    return {np.log10(x): ("≤" if x < 1.001 * least else "") + f"{x:.3g}" for x in values}


def title(table: pd.DataFrame) -> str:
    said = f"Relevant covariates: {(table['probability'] > 0.5).sum():,} of {len(table):,}"
    if (shared := grouped(table)).any():
        said += f". Relevant groups: {table['group'][shared].nunique():,}"
    return said


def axis_label(table: pd.DataFrame) -> str:
    spread = (table["upper"] > table["lower"]).any()
    return "θ: median and 90% interval" if spread else "θ: estimate"
