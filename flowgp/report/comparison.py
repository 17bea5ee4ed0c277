"""A sweep's results by facet and setting, with the repeats pooled.

A *facet* is one choice of the keys that define the data, and a *setting* one choice of the others.
Scores are compared only within a facet, and there only on the repeats that both settings have.
"""

import functools
import json
from typing import Any

import numpy as np
import pandas as pd

from flowgp.config.fit import FitSettings
from flowgp.data.export import printable
from flowgp.runs.outcome import Result
from flowgp.runs.output import Output

REPEATS = ("seed", "data.seed", "data.fold")
SCORES = {"lpds": "LPDS", "validation_lpds": "validation LPDS", "elbo": "ELBO"}
MEANS = [*SCORES, "rmse", "coverage_90", "fit_seconds", "pace"]
STATUSES = ["finished", "failed", "stopped", "not run"]
IGNORED = "-"
"""Stands for the value of a key that the method ignores."""
_PLAIN = ("null", "true", "false")


class Comparison:
    """`facets` and `settings` hold the keys' values as text; `trials` and `rows` point into them.

    `rows` has one row per facet and setting, the best of each facet first: the count of each
    status, the means, `se` of the score, and its paired `difference` from the best with
    `difference_se`. `repeats` has the means per facet, setting and repeat.
    """

    def __init__(self, output: Output, results: dict[int, Result] | None = None) -> None:
        results = output.results() if results is None else results
        self.output, self.is_search = output, bool(output.manifest.get("search"))
        values, self.fixed_steps = _values(output)
        facet_keys = _facet_keys(values, output.keys)
        self.pooled = [] if self.is_search else [key for key in output.keys if key in REPEATS]
        others = [key for key in output.keys if key not in (*facet_keys, *self.pooled)]
        if self.is_search:  # each trial stands alone, even if it repeats another's values
            values["trial"] = [str(trial.number) for trial in output.trials]
        setting_keys = ["trial", *others] if self.is_search else _free(values, facet_keys, others)
        # Fits of one data set under several seeds are not independent repeats of a comparison.
        repeat_keys = [key for key in self.pooled if key != "seed"] or self.pooled

        trials = output.table(results)[["trial", "status", "error", "steps", *MEANS[:-1]]]
        trials["status"] = trials["status"].where(trials["trial"].isin(results), "not run")
        trials["pace"] = 100 * trials["fit_seconds"] / trials["steps"].where(trials["steps"] > 0)
        trials["facet"], self.facets = _coded(values[facet_keys])
        trials["setting"], self.settings = _coded(values[setting_keys])
        trials["repeat"], self.repeat_values = _coded(values[repeat_keys])
        self.trials, self.finished = trials, trials[trials["status"] == "finished"]
        self.counts = {status: int((trials["status"] == status).sum()) for status in STATUSES}
        planned = output.settings["search"]["samples"] if self.is_search else 0
        self.counts["not run"] += max(0, planned - len(trials))

        self.score = "validation_lpds" if self.is_search else "lpds"
        if self.score == "lpds" and self.finished["lpds"].isna().all():
            self.score = "elbo" if self.finished["elbo"].notna().any() else "lpds"
        self.repeats = self.finished.groupby(["facet", "setting", "repeat"])[MEANS].mean()
        self.rows = self._rows()

    @property
    def has_scores(self) -> bool:
        return bool(self.rows[self.score].notna().any())

    def overall(self) -> pd.DataFrame:
        """Each setting over all facets: its trials by status, and in how many facets it is best."""
        by_setting = self.rows.groupby("setting")
        table = by_setting[[*STATUSES, "best"]].sum()
        table["difference"] = by_setting["difference"].mean()
        order = "best" if self.score == "elbo" else "difference"
        return table.sort_values(order, ascending=False, kind="stable").reset_index()

    def timing(self) -> pd.DataFrame | None:
        """Seconds per 100 steps, a column per N, if the sweep varies N at a fixed step count."""
        if not (self.fixed_steps and "data.n" in self.facets):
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

    def _rows(self) -> pd.DataFrame:
        keys = ["facet", "setting"]
        counts = pd.get_dummies(self.trials["status"]).reindex(columns=STATUSES, fill_value=False)
        rows = counts.groupby([self.trials[key] for key in keys]).sum()
        rows["trial"] = self.trials.groupby(keys)["trial"].first()
        rows[MEANS] = self.repeats.groupby(keys).mean()
        scores = self.repeats[self.score].dropna()
        rows["se"] = scores.groupby(keys).sem()
        bests = {facet: _best(found.droplevel(0)) for facet, found in scores.groupby("facet")}
        index = scores.index.to_frame()
        of_best = scores.where(index["setting"] == index["facet"].map(bests))
        differences = (scores - of_best.groupby(["facet", "repeat"]).transform("max")).groupby(keys)
        rows["difference"], rows["difference_se"] = differences.mean(), differences.sem()
        rows = rows.reset_index()
        rivals = rows.groupby("facet")["difference"].transform("count") > 1
        rows["best"] = rivals & (rows["setting"] == rows["facet"].map(bests))
        rows["difference"] = rows["difference"].where(rivals)
        return rows.sort_values(["facet", "best", "difference"], ascending=[True, False, False])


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


def _values(output: Output) -> tuple[pd.DataFrame, bool]:
    """Each trial's swept values and data settings as text, and whether all fix `train.steps`."""
    rows, fixed, digits = [], True, 4 if output.manifest.get("search") else 12
    for trial in output.trials:
        config = json.loads(trial.json)
        fixed &= config["train"]["steps"] is not None
        unused = _unused(config["method"])
        values = {f"data.{key}": value for key, value in config["data"].items()}
        values |= {key: v for key, v in trial.swept.items() if v is not None or key not in values}
        rows.append(
            {
                k: IGNORED if k.split(".")[0] in unused else _text(v, digits)
                for k, v in values.items()
            }
        )
    table = pd.DataFrame(rows, dtype=object)
    return table.reindex(columns=table.columns.union(output.keys, sort=False)).fillna(
        IGNORED
    ), fixed


@functools.cache
def _unused(method: Any) -> set[str]:
    return FitSettings.model_construct(method=method).unused()


def _text(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    if type(value) is int:
        return str(value)
    return printable(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))


def _facet_keys(values: pd.DataFrame, swept: list[str]) -> list[str]:
    """The swept data keys, and any that another key moves, as an `experiment` can."""
    data = [key for key in values if key.split(".")[0] == "data" and key not in REPEATS]
    keys = [key for key in swept if key in data]
    for key in data:
        if values[key].nunique() > 1 and _distinct(values, [*keys, key]) > _distinct(values, keys):
            keys.append(key)
    return keys


def _free(values: pd.DataFrame, facet_keys: list[str], keys: list[str]) -> list[str]:
    """`keys` without those that merely follow the facet, such as fewer draws at a large N."""
    for key in reversed(keys):
        rest = [other for other in keys if other != key]
        alike = _distinct(values, facet_keys + rest) == _distinct(values, facet_keys + keys)
        if alike and _distinct(values, rest) < _distinct(values, keys):
            keys = rest
    return keys


def _distinct(values: pd.DataFrame, keys: list[str]) -> int:
    return len(_coded(values[keys])[1])


def _coded(values: pd.DataFrame) -> tuple[list[int], pd.DataFrame]:
    """Each row's number among the distinct rows, and those rows in the order of the sweep."""
    seen: dict[tuple[str, ...], int] = {}
    codes = [seen.setdefault(tuple(row), len(seen)) for row in values.to_numpy().tolist()]
    return codes, pd.DataFrame(list(seen), range(len(seen)), values.columns, dtype=object)
