"""Compare the results of one or more sweeps by facet and setting, pooling the repeats.

`design` defines these three terms. Scores are compared only within a facet, and there only on the
repeats that both settings have.
"""

import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from flowgp.errors import FlowGPError
from flowgp.report import evidence, held_out, pairing
from flowgp.report.design import IGNORED, Design
from flowgp.report.pairing import REPEAT, ROW
from flowgp.runs import kind
from flowgp.runs.folder import FitFolder
from flowgp.runs.payload import BOUND, EVIDENCE, METRICS, FitResult
from flowgp.runs.ranking import Ranking
from flowgp.runs.results import ResultsTable

_PENDING = ["running", "interrupted", "waiting", "not run"]
STATUSES = ["finished", "failed", "stopped", *_PENDING]
EXTRA = "further:"
"""The prefix of an extra metric's column, so that its name cannot clash with another column's."""
ESTIMATES = ("kl", "log_evidence")
"""The figures that may be only lower bounds."""
_SHARES = re.compile("accuracy|coverage_90|recall|false_discovery_rate")
"""Finds the scores that count rows or covariates, and so take few values."""
_PLAIN = ("null", "true", "false")


class Comparison:
    """The trials of one or more sweeps, summarised and ranked. The table and the page show this.

    `facets` and `settings` hold the keys' values as text. `trials` and `rows` refer to them by
    index, and `repeats` has the means per facet, setting and repeat.

    `rows` has one row per facet and setting, each facet's `leader` first. It holds the count of
    each status, the means (`pace` is seconds per 100 steps), the score's `se`, and its paired
    `difference` from the leader with `difference_se`, over `pairs` of its `repeats`. `lead` is that
    difference, signed so that higher is better. It is `clear` by its `p`-value among the others,
    and the leader is `best` only if it is clearly ahead of every other setting.

    Trials that share a posterior have one `log_evidence` here, from which their `kl` is measured.
    """

    def __init__(self, sources: list[ResultsTable], by: Ranking | None = None) -> None:
        self.sources = sources
        self.output_dirs = [source.output_dir for source in sources]
        self.output_dir = self.output_dirs[0]
        self.live = [source.output_dir for source in sources if source.activity.alive]
        self.is_search = all(output_dir.manifest.get("search") for output_dir in self.output_dirs)
        searched = {output_dir.search_rankings[0] for output_dir in self.output_dirs}
        asked = by or (next(iter(searched)) if self.is_search and len(searched) == 1 else None)
        self.design = design = Design(sources, asked.metric if asked else "lpds")
        self.facets, self.settings, self.pooled = design.facets, design.settings, design.pooled
        names = {name for source in sources for name in source.extra_metrics}
        self.targets = kind.outputs_in(names)
        """The outputs that have scores of their own, as the suffixes of those scores' names."""
        names |= {ranking.metric for ranking in (by, *searched) if ranking} - set(METRICS)
        self.extra_metrics = sorted(EXTRA + name for name in names)
        self.means = [*METRICS, *self.extra_metrics, "pace"]

        records = [row for k, source in enumerate(sources) for row in _records_of(k, source)]
        columns = ["source", "trial", "status", "error", "version", "converged", BOUND, *self.means]
        trials = pd.DataFrame(records, columns=columns)
        trials = trials.astype(dict.fromkeys(self.means, float)).join(design.codes)
        trials["pace"] = 100 * trials["fit_seconds"] / trials["steps"].where(trials["steps"] > 0)
        trials[BOUND] = trials[BOUND].eq(True)
        if (fits := trials[trials["status"] == "finished"])["log_evidence"].notna().any():
            pooled = evidence.pooled(fits)
            trials.loc[fits.index, pooled.columns] = pooled
        self.trials, self.finished = trials, trials[trials["status"] == "finished"]
        self.counts = {status: int((trials["status"] == status).sum()) for status in STATUSES}
        for source in sources:  # the points that a search has yet to propose
            output_dir = source.output_dir
            status = "waiting" if source.activity.alive else "not run"
            self.counts[status] += max(0, output_dir.total - len(output_dir.trials))

        self.by = by
        self.ranking = asked or self._usual_ranking()
        self.score = self.column(self.ranking.metric)
        self.on_held_out_rows = held_out.depends_on_rows(self.score)
        self.repeats = self.finished.groupby(REPEAT)[self.means].mean()
        self.rows = self._rows(trials.assign(eligible=True))

    @property
    def has_scores(self) -> bool:
        return bool(self.rows[self.score].notna().any())

    @functools.cached_property
    def infos(self) -> pd.Series:
        """The `Info` of each of the `finished` trials."""
        trials = self.finished[["source", "trial"]].itertuples(index=False)
        infos = [self.sources[source].info(trial) for source, trial in trials]
        return pd.Series(infos, self.finished.index, object)

    def folder(self, index: int) -> FitFolder:
        """The folder of that row of `trials`."""
        source, trial = self.trials.at[index, "source"], self.trials.at[index, "trial"]
        return self.output_dirs[source].folder(trial)

    def by_scores(self, rows: pd.DataFrame) -> list[pd.DataFrame]:
        """Split `rows` into parts whose outcomes have the same score columns."""
        return [part for _, part in rows.groupby("scores", sort=False)]

    def evidence(self) -> dict[int, dict[str, Any]]:
        """The pooled `EVIDENCE` of each trial of the first folder that has any."""
        fits = self.finished[self.finished["source"] == 0].dropna(subset="kl")
        return fits.set_index("trial")[list(EVIDENCE)].to_dict("index")

    def overall(self) -> pd.DataFrame:
        """Each setting over all facets: its trials by status, and how often it leads or is best."""
        by_setting = self.rows.groupby("setting")
        table = by_setting[[*STATUSES, "leader", "best"]].sum()
        table[["difference", "lead"]] = by_setting[["difference", "lead"]].mean()
        order = "leader" if self.score == "elbo" else "lead"
        return table.sort_values(order, ascending=False, kind="stable").reset_index()

    @functools.cached_property
    def overall_kl(self) -> pd.DataFrame | None:
        """A table like `rows` over all facets' data sets, if there are several and KL ranks.

        A setting that lacks a data set may lack the hard one, so it has no means and cannot lead.
        """
        if self.score != "kl" or len(self.facets) == 1 or not self.rows["leader"].any():
            return None
        trials = self.trials.assign(facet=0, repeat=self.trials["rows"])
        scored = self.finished.dropna(subset="kl")
        seen = scored.groupby("setting")["rows"].nunique()
        whole = seen.index[seen == scored["rows"].nunique()]
        if whole.empty:
            return None
        rows = self._rows(trials.assign(eligible=trials["setting"].isin(whole)))
        rows[self.means] = rows[self.means].where(rows["setting"].isin(whole), axis=0)
        return rows.sort_values("kl", kind="stable")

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
        """A short label for each setting. A value that is a word stands without its key."""
        return [
            " ".join(
                text if text[:1].isalpha() and text not in _PLAIN else f"{key}={text}"
                for key, text in setting.items()
                if text != IGNORED
            )
            for setting in _records(self.settings)
        ]

    def _usual_ranking(self) -> Ranking:
        if self.is_search:
            return Ranking.of("validation_lpds")
        if self._only_inference_differs() and self.finished["kl"].notna().any():
            return Ranking.of("kl")
        are_classes = all(k.is_classes for k in self.design.kinds)
        plain = "accuracy" if are_classes else "rmse"
        if (column := self.column(plain)) in self.means and (
            self.finished[column].notna() & self.finished["lpds"].isna()
        ).any():  # a baseline without a predictive distribution
            return Ranking.of(plain)
        if EXTRA + "log_loss" in self.extra_metrics and are_classes:
            return Ranking.of("log_loss")
        scored = self.finished["lpds"].notna().any() or self.finished["elbo"].isna().all()
        return Ranking.of("lpds" if scored else "elbo")

    def _only_inference_differs(self) -> bool:
        design = self.design
        searches = (output_dir.manifest.get("search") for output_dir in self.output_dirs)
        compares = (self.trials.groupby("facet")["setting"].nunique() > 1).any()
        return compares and design.variational and design.shares_posterior and not any(searches)

    def column(self, metric: str) -> str:
        column = metric if metric in METRICS else EXTRA + metric
        known = [name for name in self.means[:-1] if self.finished[name].notna().any()]
        if self.by and known and column not in known:
            choices = ", ".join(name.removeprefix(EXTRA) for name in known)
            raise FlowGPError(f"No trial has a value of {metric}. The choices are: {choices}.")
        return column

    def _rows(self, trials: pd.DataFrame) -> pd.DataFrame:
        """Build a table like `rows`. The column `eligible` says whether a setting may lead."""
        counts = pd.get_dummies(trials["status"]).reindex(columns=STATUSES, fill_value=False)
        rows = counts.groupby([trials[key] for key in ROW]).sum()
        rows[["trial", "scores"]] = trials.groupby(ROW)[["trial", "scores"]].first()
        fits = trials[trials["status"] == "finished"]
        repeats = fits.groupby(REPEAT)[self.means].mean().groupby(ROW)
        rows[self.means] = repeats.mean()
        rows[BOUND] = fits.groupby(ROW)[BOUND].any().reindex(rows.index, fill_value=False)
        rows["widening"] = 1.0
        if self.on_held_out_rows:
            rows["widening"] = pairing.widening(fits.dropna(subset=self.score))
        rows["se"] = repeats[self.score].sem() * rows["widening"]
        if self.score == "log_evidence":  # repeats may share one, whose error is unknown
            rows["se"] = np.nan
        if self.is_search:  # as in the search itself, a point that lacks a repeat has no score
            whole = rows.index[rows["finished"] == rows[STATUSES].sum(axis=1)]
            fits = fits[pd.MultiIndex.from_frame(fits[ROW]).isin(whole)]
        rows = rows.join(self._differences(fits.dropna(subset=self.score))).reset_index()
        if self.score in ESTIMATES and not self.design.shares_posterior:  # bounds do not compare
            rows["p"] = rows["p"].mask(rows.groupby("facet")[BOUND].transform("any"))
        rows = _with_verdicts(rows)
        rows["difference"] = rows["lead"] if self.ranking.best == "max" else 0 - rows["lead"]
        return rows.sort_values(["facet", "leader", "lead"], ascending=[True, False, False])

    def _differences(self, fits: pd.DataFrame) -> pd.DataFrame:
        def terms(source: int, trial: int) -> np.ndarray | None:
            return held_out.terms(self.output_dirs[source].folder(trial), self.ranking.metric)

        # Under one evidence, a difference in KL is a difference in ELBO.
        noisy = "elbo" if self.score == "kl" and self.design.shares_posterior else self.score
        noise = fits["elbo_se"] if noisy == "elbo" else np.nan
        fits = fits.assign(score=fits[self.score], noise=noise)
        table = pairing.differences(fits, self.ranking, terms if self.on_held_out_rows else None)
        are_whole = EXTRA in self.score and fits["score"].mod(1).eq(0).all()
        return pairing.with_ties(table) if are_whole or _SHARES.search(self.score) else table


def _with_verdicts(rows: pd.DataFrame) -> pd.DataFrame:
    """Add the columns `leader`, `rival`, `clear` and `best`. A rival is paired with a leader."""

    def per_facet(flags: pd.Series) -> pd.Series:
        return flags.groupby(rows["facet"]).transform("sum")

    paired = per_facet(rows["lead"].notna()) > 1
    leader = paired & rows["leader"].eq(True)
    rivals = paired & rows["repeats"].notna() & ~leader
    clear = pairing.clear(rows["p"][rivals], rows["facet"]).reindex(rows.index, fill_value=False)
    to_come = rows["repeats"].isna() & rows[_PENDING].any(axis=1)
    best = leader & (per_facet(clear & (rows["lead"] < 0)) == per_facet(rivals | to_come))
    lead = rows["lead"].where(paired)
    return rows.assign(leader=leader, rival=rivals, clear=clear, best=best, lead=lead)


def titles(choices: pd.DataFrame) -> list[str]:
    """Each row of `facets` or `settings` as the overrides that select it."""
    return [
        " ".join(f"{key}={text}" for key, text in row.items() if text != IGNORED)
        for row in _records(choices)
    ]


def _records(choices: pd.DataFrame) -> list[dict[str, str]]:
    return [dict(zip(choices.columns, row, strict=True)) for row in choices.to_numpy()]


def _records_of(k: int, source: ResultsTable) -> Iterator[dict[str, Any]]:
    """A record for each trial of the `k`-th folder."""
    words = {"pruned": "stopped"} | ({} if source.activity.alive else {"waiting": "not run"})
    for trial in source.output_dir.trials:
        state = source.state(trial.number)
        result = source.found.get(trial.number, FitResult("stopped"))
        extra_metrics = {EXTRA + name: value for name, value in result.extra_metrics.items()}
        record = {"source": k, "trial": trial.number, "status": words.get(state, state)}
        yield result._asdict() | extra_metrics | record
