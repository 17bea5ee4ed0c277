"""Each setting's paired difference from the leader over their shared repeats, with its error."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from flowgp.runs.ranking import Ranking

LEVEL = 0.95
"""Equally good settings get no clear difference in this share of tables."""
ROW = ["facet", "setting"]
REPEAT = [*ROW, "repeat"]
Terms = Callable[[int, int], np.ndarray | None]
"""From a folder's index and a trial's number to each test row's term of its score, or None."""


def differences(fits: pd.DataFrame, ranking: Ranking, terms: Terms | None) -> pd.DataFrame:
    """By facet and setting: the `lead` over the `leader`, its `difference_se`, and its `p`-value.

    `fits` has the columns of `Design.codes`, `score`, its Monte Carlo error `noise`, and whether a
    fit's setting is `eligible` to lead. `terms` is None for a score that does not depend on the
    test rows. `p` is NaN where the error is unknown.
    """
    from scipy.special import stdtr

    own = _repeats(fits, ranking)
    eligible = own[own["eligible"]].set_index(["setting", "repeat"])
    leaders = {facet: _leader(merits) for facet, merits in eligible.groupby("facet")["merit"]}
    own["leader"] = own["setting"] == own["facet"].map(leaders)
    pairs = own.merge(own[own["leader"]], on=["facet", "repeat"], suffixes=("", "_leader"))
    table = _across_repeats(pairs)
    table.loc[table["leader"], "difference_se"] = 0.0
    if terms:
        table["difference_se"] *= widening(pairs)
        lone = table[(table["data_sets"] == 1) & ~table["leader"]]
        rows = _across_test_rows(fits, ranking, terms, pairs.set_index(ROW).loc[lone.index])
        seeds = lone["difference_se"].fillna(0), lone["dof"].fillna(1)
        both = _combined(seeds, (rows["difference_se"], rows["dof"]))
        table.loc[lone.index, "difference_se"], table.loc[lone.index, "dof"] = both
    t = (table["lead"].abs() / table["difference_se"].clip(lower=1e-150)).astype(float)
    table["p"] = 2 * stdtr(table["dof"], -t)
    table = table.reindex(pd.MultiIndex.from_frame(own[ROW].drop_duplicates()))
    return table.assign(repeats=own.groupby(ROW).size(), leader=table["leader"].eq(True))


def with_ties(table: pd.DataFrame) -> pd.DataFrame:
    """`differences` of a score with few values: those that all agree get a sign test."""
    alike = (table["difference_se"] < 1e-9) & (table["lead"].abs() > 1e-9)
    return table.assign(p=table["p"].mask(alike, 2.0 ** (1 - table["pairs"])))


def clear(p: pd.Series, facets: pd.Series) -> pd.Series:
    """Which rivals of a leader are clearly apart from it, given their p-values and facets.

    Among m settings, any of m(m − 1)/2 pairs could have been the furthest apart, and they share the
    error rate. A setting that is clearly out then no longer counts, as in Holm's method. A leader
    that beats each of its rivals needs no such allowance (Hung and Fithian 2019).
    """
    p = p.fillna(1).sort_values(kind="stable")
    by_facet = p.groupby(facets)
    settings = by_facet.cumcount(ascending=False) + 2
    stepwise = (p * settings * (settings - 1) / 2 < 1 - LEVEL).groupby(facets).cummin()
    return (stepwise | (by_facet.transform("max") < 1 - LEVEL)).sort_index()


def widening(repeats: pd.DataFrame) -> pd.Series:
    """By facet and setting, the factor on the standard error of a mean over these repeats.

    Scores on two splits of one table correlate by about the share of its rows that is held out. If
    all are of one table, this is the correction of Nadeau and Bengio (2003).
    """
    splits = repeats.drop_duplicates([*ROW, "rows"])
    tables, count = splits.groupby([*ROW, "table"])["held_out"], splits.groupby(ROW).size()
    shared = (tables.sum() * (tables.size() - 1)).groupby(ROW).sum()
    correlation = shared / (count * (count - 1)).clip(lower=1)
    return np.sqrt(1 + count * correlation / (1 - correlation))


def noise_of_mean(noise: pd.Series, keys: list[pd.Series]) -> pd.Series:
    """The Monte Carlo error of each group's mean. It is unknown if a member's is."""
    squares = (noise**2).groupby(keys)
    return (np.sqrt(squares.sum()) / squares.size()).where(squares.count() == squares.size())


def _repeats(fits: pd.DataFrame, ranking: Ranking) -> pd.DataFrame:
    """A row per repeat of a setting, whose `merit` is its score turned so that higher is better.

    Fits with the same rows and seed count once.
    """
    kept = dict.fromkeys(["rows", "table", "held_out"], "first") | {"eligible": "all"}
    seeds = fits.groupby([*REPEAT, "seed"], as_index=False).agg(
        {"score": "mean", "noise": "max"} | kept
    )
    grouped = seeds.groupby(REPEAT)
    own = grouped.agg(kept)
    own["merit"], own["seeds"] = ranking.merit(grouped["score"].mean()), grouped.size()
    own["noise"] = noise_of_mean(seeds["noise"], [seeds[key] for key in REPEAT])
    return own.assign(seeds_se=grouped["score"].sem()).reset_index()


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

    # Within a single repeat, seeds are not paired.
    first = pairs.groupby(ROW).first()
    sides = [(first[f"seeds_se{s}"], first[f"seeds{s}"] - 1) for s in ("", "_leader")]
    of_seeds, dof = _combined(*((se.fillna(0), dof.clip(lower=1)) for se, dof in sides))
    of_seeds = of_seeds.where(sides[0][0].notna() | sides[1][0].notna())
    noise = noise_of_mean(np.hypot(pairs["noise"], pairs["noise_leader"]), keys)
    table["difference_se"] = np.fmax(difference.sem().fillna(of_seeds), noise)
    table["dof"] = (table["pairs"] - 1.0).where(
        table["pairs"] > 1, dof.where(of_seeds.notna(), 1e9)
    )
    return table


def _combined(*errors: tuple[pd.Series, pd.Series]) -> tuple[pd.Series, pd.Series]:
    """The sum of independent errors, each with its degrees of freedom, as in Welch's test."""
    variance = sum(se**2 for se, _ in errors)
    shares = sum((se**2 / variance) ** 2 / dof for se, dof in errors)
    return np.sqrt(variance), pd.Series(1 / shares).fillna(1)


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
    return pd.DataFrame({"difference_se": se, "dof": count - 1}, pairs.index.unique())
