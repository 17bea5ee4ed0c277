"""A sweep's comparison as MLflow shows it: each trial's rank, and the best setting's scores."""

from typing import NamedTuple

import pandas as pd

from flowgp.report import trouble
from flowgp.report.comparison import EXTRA, Comparison, titles
from flowgp.runs.payload import BOUND, TRUTH_SCORES
from flowgp.sweep import search
from flowgp.tracking.messages import Ranked, Trouble

MEAN_METRICS = ("lpds", "rmse", "coverage_90", "elbo", "log_evidence", "kl", "fit_seconds")
"""The metrics that can be averaged over a setting's repeats."""


class Leaderboard(NamedTuple):
    """The rank of each trial's run, and the summary for the parent run."""

    ranks: list[Ranked]
    metrics: dict[str, float] | None
    """The best setting's mean scores."""
    tags: dict[str, str]
    trouble: Trouble | None = None


def of(found: Comparison) -> Leaderboard:
    (results,) = found.sources
    rows = found.rows[found.rows["repeats"] > 0]  # the settings that have a score
    by_facet = rows.groupby("facet")
    rows = rows.assign(
        rank=by_facet.cumcount() + 1, competitors=by_facet["facet"].transform("size")
    )
    rows["verdict"] = list(map(_verdict, rows["rank"], rows["competitors"], rows["best"]))
    ranked = rows[["facet", "setting", "rank", "verdict"]]
    trials = found.finished[["trial", "facet", "setting"]].merge(ranked)
    leaders, metrics, evidence = rows[rows["rank"] == 1], {}, found.evidence()
    places: dict[int, tuple[int | None, str]] = dict.fromkeys(evidence, (None, ""))
    best = search.best(results.output_dir, results.found)
    tags = (
        {"best_trial": str(best[0].trials[0]), "best_overrides": best[0].overrides} if best else {}
    )
    if len(results.output_dir.search_rankings) > 1:
        tags["best_trade_offs"] = ", ".join(str(point.trials[0]) for point in best)
    if len(leaders) and len(found.settings) > 1:
        places |= {row.trial: (row.rank, row.verdict) for row in trials.itertuples()}
        tags |= _leader_tags(found, leaders, trials[trials["rank"] == 1])
    if len(leaders) and len(found.facets) == 1:  # scores on different data have no mean
        means = leaders.iloc[0][
            list({*MEAN_METRICS, *TRUTH_SCORES, *found.extra_metrics, found.score})
        ].dropna()
        metrics = {name.removeprefix(EXTRA): float(mean) for name, mean in means.items()}
    if "kl" in metrics:
        tags[BOUND] = "true" if leaders.iloc[0].get(BOUND, True) else "false"
    ranks = [Ranked(trial, *place, evidence.get(trial, {})) for trial, place in places.items()]
    return Leaderboard(ranks, metrics, tags, _trouble(found))


def _trouble(found: Comparison) -> Trouble:
    numbers = found.finished["trial"]
    notes = [
        (text, len(trials), numbers[trials[: trouble.MOST_TRIALS]].tolist())
        for text, trials in trouble.notes(found)
    ]
    worst = [(int(numbers[k]), trouble.described(found, k)) for k in trouble.worst(found)]
    return Trouble(len(numbers), notes, worst)


def _verdict(rank: int, competitors: int, is_best: bool) -> str:
    if rank > 1:
        return ""
    return "no rival" if competitors == 1 else "clear" if is_best else "not clear"


def _leader_tags(found: Comparison, leaders: pd.DataFrame, trials: pd.DataFrame) -> dict[str, str]:
    facets, settings = titles(found.facets), titles(found.settings)
    names = [settings[setting] for setting in leaders["setting"]]
    leader, lead = names[0], leaders["verdict"].iloc[0]
    if len(facets) > 1:
        each = zip(leaders["facet"], names, leaders[found.score], leaders["verdict"], strict=True)
        leader = "; ".join(
            f"{facets[facet]}: {name} ({found.ranking.metric} {score:.4g}, {verdict})"
            for facet, name, score, verdict in each
        )
        lead = f"{leaders['best'].sum()}/{len(facets)} clear"
    return {
        "ranked_by": found.ranking.metric,
        "leader": leader,
        "leading_trials": ", ".join(map(str, trials["trial"])),
        "lead": lead,
    }
