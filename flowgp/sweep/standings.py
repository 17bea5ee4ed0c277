"""A sweep's comparison as MLflow is to show it: each trial's rank, and what leads."""

from typing import NamedTuple

import pandas as pd

from flowgp.report.comparison import FURTHER, Comparison, titles
from flowgp.runs.payload import BOUND
from flowgp.runs.results import ResultsTable
from flowgp.sweep import search
from flowgp.tracking.messages import Ranked

FIGURES = ("lpds", "rmse", "coverage_90", "elbo", "log_evidence", "kl", "fit_seconds")
"""Those whose mean over a setting's repeats means what it does for one trial."""


class Standings(NamedTuple):
    ranks: list[Ranked]
    figures: dict[str, float] | None
    """Of the leading setting. They go to the parent run, as do the tags."""
    tags: dict[str, str]


def of(found: Comparison, results: ResultsTable) -> Standings:
    rows = found.rows[found.rows["repeats"] > 0]  # the settings that have a score
    by_facet = rows.groupby("facet")
    rows = rows.assign(rank=by_facet.cumcount() + 1, entrants=by_facet["facet"].transform("size"))
    rows["verdict"] = list(map(_verdict, rows["rank"], rows["entrants"], rows["best"]))
    places = rows[["facet", "setting", "rank", "verdict"]]
    trials = found.finished[["trial", "facet", "setting"]].merge(places)
    leaders, ranks, figures = rows[rows["rank"] == 1], [], {}
    best = search.best(results.output_dir, results.found)
    tags = {"best_trial": str(best.trials[0]), "best_overrides": best.overrides} if best else {}
    if len(leaders) and len(found.settings) > 1:
        ranks = list(map(Ranked, trials["trial"], trials["rank"], trials["verdict"]))
        tags |= _leader_tags(found, leaders, trials[trials["rank"] == 1])
    if len(leaders) and len(found.facets) == 1:  # no one figure stands for different data
        means = leaders.iloc[0][list({*FIGURES, *found.further, found.score})].dropna()
        figures = {name.removeprefix(FURTHER): float(mean) for name, mean in means.items()}
    if "kl" in figures:
        tags[BOUND] = "true" if leaders.iloc[0].get(BOUND, True) else "false"
    return Standings(ranks, figures, tags)


def _verdict(rank: int, entrants: int, is_best: bool) -> str:
    if rank > 1:
        return ""
    return "no rival" if entrants == 1 else "clear" if is_best else "not clear"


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
