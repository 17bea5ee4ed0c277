"""The results of one or more sweeps by facet and setting, with the repeats pooled.

Scores are compared only within a facet, and there only on the repeats that both settings have.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from flowgp.errors import FlowGPError
from flowgp.report.design import IGNORED, Design
from flowgp.runs.outcome import METRICS, Result
from flowgp.runs.ranking import Ranking
from flowgp.runs.results import Results

STATUSES = ["finished", "failed", "stopped", "running", "interrupted", "waiting", "not run"]
FURTHER = "further:"
"""Stands before the column of a further metric, which may have any name."""
_PLAIN = ("null", "true", "false")


class Comparison:
    """`facets` and `settings` hold the keys' values as text; `trials` and `rows` point into them.

    `rows` has one row per facet and setting, the best of each facet first: the count of each
    status, the means, `se` of the score, and its paired `difference` from the best with
    `difference_se`, over `pairs` of its `repeats`. The attribute `repeats` has the means per facet,
    setting and repeat.
    """

    def __init__(self, sources: list[Results], by: Ranking | None = None) -> None:
        self.outputs = [source.output for source in sources]
        self.output, self.live = self.outputs[0], [s.output for s in sources if s.activity.alive]
        self.is_search = all(output.manifest.get("search") for output in self.outputs)
        self.design = design = Design(sources)
        self.facets, self.settings, self.pooled = design.facets, design.settings, design.pooled
        names = {name for source in sources for name in source.further}
        searched = {Ranking.of_search(output.settings["search"]) for output in self.outputs}
        names |= {ranking.metric for ranking in (by, *searched) if ranking} - set(METRICS)
        self.further = sorted(FURTHER + name for name in names)
        self.means = [*METRICS, *self.further, "pace"]

        records = [row for k, source in enumerate(sources) for row in _records_of(k, source)]
        trials = pd.DataFrame(records, columns=["source", "trial", "status", "error", *self.means])
        trials = trials.astype(dict.fromkeys(self.means, float)).join(design.codes)
        trials["pace"] = 100 * trials["fit_seconds"] / trials["steps"].where(trials["steps"] > 0)
        self.trials, self.finished = trials, trials[trials["status"] == "finished"]
        self.counts = {status: int((trials["status"] == status).sum()) for status in STATUSES}
        for source in sources:  # the points that a search has yet to propose
            output, status = source.output, "waiting" if source.activity.alive else "not run"
            self.counts[status] += max(0, output.total - len(output.trials))

        self.by, self.ranking = by, by or self._usual_ranking(searched)
        self.score = self._column(self.ranking.metric)
        self.repeats = self.finished.groupby(["facet", "setting", "repeat"])[self.means].mean()
        self.rows = self._rows()

    @property
    def has_scores(self) -> bool:
        return bool(self.rows[self.score].notna().any())

    def overall(self) -> pd.DataFrame:
        """Each setting over all facets: its trials by status, and in how many facets it is best."""
        by_setting = self.rows.groupby("setting")
        table = by_setting[[*STATUSES, "best"]].sum()
        table[["difference", "lead"]] = by_setting[["difference", "lead"]].mean()
        order = "best" if self.score == "elbo" else "lead"
        return table.sort_values(order, ascending=False, kind="stable").reset_index()

    def timing(self) -> pd.DataFrame | None:
        """Seconds per 100 steps, a column per N, if the sweep varies N at a fixed step count."""
        if not (self.design.fixed_steps and "data.n" in self.facets):
            return None
        rows = self.rows.dropna(subset="pace").sort_values(["setting", "facet"])
        facets, others = self.facets.loc[rows["facet"]], self.facets.drop(columns="data.n")
        parts = np.array(titles(others))[rows["facet"]], np.array(self.names)[rows["setting"]]
        series = [" ".join(filter(None, part)) for part in zip(*parts, strict=True)]
        sizes = pd.to_numeric(facets["data.n"], errors="coerce").to_numpy()
        if not 0 < len(set(series)) <= 20:
            return None
        table = rows["pace"].groupby([np.array(series), sizes]).mean().unstack()
        return table.reindex(list(dict.fromkeys(series)))

    @functools.cached_property
    def names(self) -> list[str]:
        """Each setting in few words: a value that is a word needs no key."""
        return [
            " ".join(
                text if text[:1].isalpha() and text not in _PLAIN else f"{key}={text}"
                for key, text in setting.items()
                if text != IGNORED
            )
            for setting in _records(self.settings)
        ]

    def _usual_ranking(self, searched: set[Ranking]) -> Ranking:
        if self.is_search:
            return searched.pop() if len(searched) == 1 else Ranking.of("validation_lpds")
        scored = self.finished["lpds"].notna().any() or self.finished["elbo"].isna().all()
        return Ranking.of("lpds" if scored else "elbo")

    def _column(self, metric: str) -> str:
        column = metric if metric in METRICS else FURTHER + metric
        known = [name for name in self.means[:-1] if self.finished[name].notna().any()]
        if self.by and known and column not in known:
            choices = ", ".join(name.removeprefix(FURTHER) for name in known)
            raise FlowGPError(f"No trial has a value of {metric}. The choices are: {choices}.")
        return column

    def _rows(self) -> pd.DataFrame:
        keys = ["facet", "setting"]
        counts = pd.get_dummies(self.trials["status"]).reindex(columns=STATUSES, fill_value=False)
        rows = counts.groupby([self.trials[key] for key in keys]).sum()
        rows["trial"] = self.trials.groupby(keys)["trial"].first()
        rows[self.means] = self.repeats.groupby(keys).mean()
        rows["se"] = self.repeats[self.score].groupby(keys).sem()
        scores = self.ranking.merit(self.repeats[self.score].dropna())
        if self.is_search:  # as the search itself has it, a point that lacks a repeat has no score
            whole = rows.index[rows["finished"] == rows[STATUSES].sum(axis=1)]
            scores = scores[scores.index.droplevel("repeat").isin(whole)]
        bests = {facet: _best(found.droplevel(0)) for facet, found in scores.groupby("facet")}
        index = scores.index.to_frame()
        of_best = scores.where(index["setting"] == index["facet"].map(bests))
        differences = (scores - of_best.groupby(["facet", "repeat"]).transform("max")).groupby(keys)
        rows["lead"], rows["difference_se"] = differences.mean(), differences.sem()
        rows["pairs"], rows["repeats"] = differences.count(), scores.groupby(keys).count()
        rows = rows.reset_index()
        rivals = rows.groupby("facet")["lead"].transform("count") > 1
        rows["best"] = rivals & (rows["setting"] == rows["facet"].map(bests))
        rows["lead"] = rows["lead"].where(rivals)
        rows["difference"] = rows["lead"] if self.ranking.best == "max" else 0 - rows["lead"]
        return rows.sort_values(["facet", "best", "lead"], ascending=[True, False, False])


def titles(choices: pd.DataFrame) -> list[str]:
    """Each row as the overrides that choose it."""
    return [
        " ".join(f"{key}={text}" for key, text in row.items() if text != IGNORED)
        for row in _records(choices)
    ]


def _records(choices: pd.DataFrame) -> list[dict[str, str]]:
    return [dict(zip(choices.columns, row, strict=True)) for row in choices.to_numpy()]


def _best(scores: pd.Series) -> int:
    """The setting that none beats on the repeats they share.

    With every repeat finished, that is the highest mean. Without, a mean may owe its height to
    easier data sets.
    """
    table = scores.unstack()
    counts = table.count(axis=1)
    best, tried = table[counts == counts.max()].mean(axis=1).idxmax(), set()
    while best not in tried:
        tried.add(best)
        lead = (table - table.loc[best]).mean(axis=1)
        best = lead.idxmax() if lead.max() > 0 else best
    return best


def _records_of(k: int, source: Results) -> Iterator[dict[str, Any]]:
    words = {"pruned": "stopped"} | ({} if source.activity.alive else {"waiting": "not run"})
    for trial in source.output.trials:
        state, result = (
            source.state(trial.number),
            source.found.get(trial.number, Result("stopped")),
        )
        further = {FURTHER + name: value for name, value in result.further.items()}
        record = {"source": k, "trial": trial.number, "status": words.get(state, state)}
        yield result._asdict() | further | record
