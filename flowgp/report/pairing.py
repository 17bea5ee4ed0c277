"""Each setting's paired difference from the leader over their shared repeats, with its error."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from flowgp.runs.ranking import Ranking

LEVEL = 0.95
ROW = ["facet", "setting"]
REPEAT = [*ROW, "repeat"]
Terms = Callable[[int, int], np.ndarray | None]
"""From a folder's index and a trial's number to each test row's term of its score, or None."""


def differences(fits: pd.DataFrame, ranking: Ranking, terms: Terms | None) -> pd.DataFrame:
    """By facet and setting: the `lead` over the `leader`, its `difference_se` and its `margin`.

    `fits` has the columns of `Design.codes`, `score`, its Monte Carlo error `noise`, and whether a
    fit's setting is `eligible` to lead. `terms` is None for a score that does not depend on the
    test rows. The margin is half the width of the lead's confidence interval, or NaN if that is
    unknown.
    """
    own = _repeats(fits, ranking)
    eligible = own[own["eligible"]].set_index(["setting", "repeat"])
    leaders = {facet: _leader(merits) for facet, merits in eligible.groupby("facet")["merit"]}
    own["leader"] = own["setting"] == own["facet"].map(leaders)
    pairs = own.merge(own[own["leader"]], on=["facet", "repeat"], suffixes=("", "_leader"))
    table = _across_repeats(pairs)
    table.loc[table["leader"], ["difference_se", "margin"]] = 0.0
    if terms:
        lone = table.index[(table["data_sets"] == 1) & ~table["leader"]]
        rows = _across_test_rows(fits, ranking, terms, pairs.set_index(ROW).loc[lone])
        errors = ["difference_se", "margin"]
        table.loc[lone, errors] = np.hypot(table.loc[lone, errors].fillna(0), rows.loc[lone])
    table = table.reindex(pd.MultiIndex.from_frame(own[ROW].drop_duplicates()))
    return table.assign(repeats=own.groupby(ROW).size(), leader=table["leader"].eq(True))


def noise_of_mean(noise: pd.Series, keys: list[pd.Series]) -> pd.Series:
    """The Monte Carlo error of each group's mean. It is unknown if a member's is."""
    squares = (noise**2).groupby(keys)
    return (np.sqrt(squares.sum()) / squares.size()).where(squares.count() == squares.size())


def _repeats(fits: pd.DataFrame, ranking: Ranking) -> pd.DataFrame:
    """A row per repeat of a setting, whose `merit` is its score turned so that higher is better.

    Fits with the same rows and seed count once.
    """
    seeds = fits.groupby([*REPEAT, "seed"], as_index=False).agg(
        {"score": "mean", "noise": "max", "rows": "first", "eligible": "all"}
    )
    grouped = seeds.groupby(REPEAT)
    own = grouped.agg({"rows": "first", "eligible": "all"})
    own["merit"], own["seeds"] = ranking.merit(grouped["score"].mean()), grouped.size()
    own["noise"] = noise_of_mean(seeds["noise"], [seeds[key] for key in REPEAT])
    own["seeds_se"] = grouped["score"].sem()
    return own.assign(seeds_margin=_student(own["seeds"]) * own["seeds_se"]).reset_index()


def _leader(merits: pd.Series) -> int:
    """The setting that no other beats on the repeats that they share.

    If every repeat has finished, that is the one with the highest mean. Otherwise a mean may be
    high only because its data sets are easier.
    """
    table = merits.unstack()
    counts = table.count(axis=1)
    leader, tried = table[counts == counts.max()].mean(axis=1).idxmax(), set()
    while leader not in tried:
        tried.add(leader)
        lead = (table - table.loc[leader]).mean(axis=1)
        leader = lead.idxmax() if lead.max() > 0 else leader
    return leader


def _across_repeats(pairs: pd.DataFrame) -> pd.DataFrame:
    """Mean differences, with errors from their spread but at least their Monte Carlo error."""
    keys = [pairs[key] for key in ROW]
    difference = (pairs["merit"] - pairs["merit_leader"]).groupby(keys)
    table = pd.DataFrame({"lead": difference.mean(), "pairs": difference.size()})
    table["data_sets"] = pairs["rows"].groupby(keys).nunique()
    table["leader"] = pairs["leader"].groupby(keys).any()
    fewest_seeds = np.minimum(pairs["seeds"], pairs["seeds_leader"]).groupby(keys).max()
    table["one_fit"] = (table["pairs"] == 1) & (fewest_seeds == 1)

    def of_seeds(name: str) -> pd.Series:
        """The error over seeds within a single repeat. Those seeds are not paired."""
        squares = (pairs[[name, f"{name}_leader"]] ** 2).sum(axis=1, min_count=1)
        return np.sqrt(squares.groupby(keys).max())

    noise = noise_of_mean(np.hypot(pairs["noise"], pairs["noise_leader"]), keys)
    table["difference_se"] = se = np.fmax(difference.sem().fillna(of_seeds("seeds_se")), noise)
    of_lone = np.fmax(of_seeds("seeds_margin"), _student(np.inf) * noise)
    table["margin"] = (_student(table["pairs"]) * se).fillna(of_lone)
    return table


def _across_test_rows(
    fits: pd.DataFrame, ranking: Ranking, terms: Terms, pairs: pd.DataFrame
) -> pd.DataFrame:
    """The error over paired test rows, for settings that share one data set with the leader."""
    indices, trials = fits.groupby(REPEAT).indices, fits[["source", "trial"]].to_numpy()
    scores, of_leaders = fits["score"].to_numpy(), dict[Any, np.ndarray | None]()

    def merits(facet: int, setting: int, repeats: tuple[int, ...]) -> np.ndarray | None:
        """Each test row's term of the setting's merit, averaged over its seeds."""
        at = np.concatenate([indices[facet, setting, repeat] for repeat in repeats])
        found = [each for source, trial in trials[at] if (each := terms(source, trial)) is not None]
        if len(found) < len(at) or len(set(map(len, found))) > 1:
            return None
        return np.mean(found, axis=0) * ranking.sign(scores[at].mean())

    met: dict[tuple[int, int, int], tuple[int, ...]] = {}
    for (facet, setting), leader, repeat in pairs[["setting_leader", "repeat"]].itertuples():
        met[facet, setting, leader] = (*met.get((facet, setting, leader), ()), repeat)
    errors = np.full((len(met), 2), np.nan)
    for k, ((facet, setting, leader), repeats) in enumerate(met.items()):
        if (facet, repeats) not in of_leaders:
            of_leaders = {(facet, repeats): merits(facet, leader, repeats)}
        theirs = of_leaders[facet, repeats]
        ours = None if theirs is None else merits(facet, setting, repeats)
        if ours is not None and theirs is not None and len(ours) == len(theirs) > 1:
            errors[k] = (ours - theirs).std(ddof=1) / np.sqrt(len(ours)), len(ours)
    se, count = errors.T
    return pd.DataFrame({"difference_se": se, "margin": _student(count) * se}, pairs.index.unique())


def _student(count: Any) -> Any:
    """Student's t quantile for a confidence interval of the mean of `count` values. NaN for 1."""
    from scipy.special import stdtrit

    return stdtrit(np.minimum(count, 1e9) - 1, (1 + LEVEL) / 2)
