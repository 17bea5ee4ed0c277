"""Sort the trials of a comparison into facets, settings and repeats.

A *facet* is one choice of the keys that define the data, and a *setting* one choice of the others.
Outcomes whose scores do not compare have different facets too.
A *repeat* is one set of rows within a facet, or one seed where all trials have the same rows.
"""

import collections
import functools
import json
import re
from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd

from flowgp.config.data import BUILT_IN, Synthetic, seed_matters
from flowgp.config.fit import VARIATIONAL, FitSettings
from flowgp.config.keys import Tree, flatten, lookup
from flowgp.config.search import Search
from flowgp.data.export import printable
from flowgp.registry import KINDS
from flowgp.report.posteriors import Posteriors
from flowgp.runs import chosen
from flowgp.runs.kind import OutcomeKind
from flowgp.runs.output_dir import REPEATS, OutputDir
from flowgp.runs.payload import Info
from flowgp.runs.results import ResultsTable

IGNORED = "-"
"""Stands for the value of a key that plays no part in a trial."""
LIKELIHOODS = "likelihood"
"""The facet key that separates likelihoods whose scores do not compare on the same data."""
_CHOICES = ("recipe", "method", "prior", "kernel", "flow")
_POSITIVE = "model.positive_class"
_SYNTHETIC = [name for name, section in BUILT_IN.items() if issubclass(section, Synthetic)]
_MODEL = [key for key in FitSettings.model_fields if key != "seed"] + ["callbacks"]


class Design:
    """The facet, setting and repeat of every trial in one or more folders.

    `codes` has a row per trial, with indices into the tables `facets`, `settings` and `row_sets`.
    Trials with the same `table` have splits of one table, of which the share `held_out` is scored.
    `pooled` lists the keys that make repeats, such as `data.seed`.
    """

    def __init__(self, sources: list[ResultsTable], metric: str) -> None:
        """Trials share a facet only if `metric` can rank them."""
        self._metric, self.kinds = metric, set[OutcomeKind]()
        output_dirs, several = [source.output_dir for source in sources], len(sources) > 1
        swept = list(dict.fromkeys(key for output_dir in output_dirs for key in output_dir.keys))
        shown = list(dict.fromkeys([*_CHOICES * several, *swept, "seed"]))
        self.fixed_steps = True
        """Whether every trial sets `train.steps`."""
        self.rows_changed = False
        """Whether a user's function has made different rows from the same settings."""
        self.variational = True
        """Whether every trial's method has an ELBO."""
        self._fixed: dict[str, dict[str, str]] = collections.defaultdict(dict)
        records = [each for source in sources for each in self._read(source, shown, several)]
        values = pd.DataFrame(records, dtype=object)
        own = ["folder", "rows", "table", "trial", "posterior", "scale", "scores"]
        own += [LIKELIHOODS, _POSITIVE]
        columns = list(dict.fromkeys([*values, *shown, *own]))
        values = values.reindex(columns=columns).astype(object).fillna(IGNORED)

        searched = {key for output_dir in output_dirs for key in _searched(output_dir)}
        differing = [key for key in (*_CHOICES, *REPEATS) if several and _varies(values, key)]
        keys = list(dict.fromkeys([*differing, *swept]))
        self.pooled = [key for key in keys if key in REPEATS and key not in searched]
        facet_keys = _facet_keys(values, swept, self.pooled)
        facet_keys += _outcome_keys(values, facet_keys)
        others = [key for key in keys if key not in (*facet_keys, *self.pooled)]
        is_search = any(output_dir.manifest.get("search") for output_dir in output_dirs)
        setting_keys = ["trial", *others] if is_search else _free(values, facet_keys, others)

        self.codes = pd.DataFrame(index=values.index)
        for key in ("rows", "table", "seed", "posterior"):
            self.codes[key], _ = _coded(values[[key]])
        self.codes["scores"] = values["scores"]
        self.codes["held_out"] = [record["held_out"] for record in records]
        self.codes["facet"], self.facets = _coded(values[facet_keys])
        if several:
            self._join_facets(values)
            values["sweep"], setting_keys = self._labels(values), ["sweep", *setting_keys]
        self.codes["setting"], self.settings = _coded(values[setting_keys])
        if several:
            self._split_facets(values)
        self.codes["repeat"] = self._repeats()
        first = values.groupby(self.codes["rows"]).first()
        self.row_sets = first[[key for key in self.pooled if key != "seed"]]
        self.differences = {
            key: found
            for key, found in self._fixed.items()
            if len(set(found.values())) > 1 and key.split()[0] not in swept
        }
        """The other keys in which the folders differ, with each folder's first value."""

    @property
    def shares_posterior(self) -> bool:
        """Whether the settings of each facet differ only in how they infer."""
        of_setting = self.codes.groupby(["facet", "setting"])["posterior"].agg(frozenset)
        on_rows = self.codes.groupby(["facet", "rows"])["posterior"]
        return bool(max(*of_setting.groupby("facet").nunique(), *on_rows.nunique()) == 1)

    def _read(self, source: ResultsTable, keys: list[str], several: bool) -> Iterable[Tree]:
        """Each trial's data settings and its values of `keys`, as text."""
        output_dir, name = source.output_dir, source.output_dir.shown()
        firsts = {number: str(point[0]) for point in output_dir.points() for number in point}
        digits = 4 if output_dir.manifest.get("search") else 12
        posteriors = Posteriors(output_dir)
        results = (source.found.get(trial.number) for trial in output_dir.trials)
        configs = (json.loads(trial.json) for trial in output_dir.trials)
        choices = chosen.expected(configs, (result and result.chosen for result in results))
        row_sets = self._rows(source, choices)
        for trial, rows, choice in zip(output_dir.trials, row_sets, choices, strict=True):
            config = json.loads(trial.json)
            self.kinds.add(kind := OutcomeKind.of(config, choice))
            self.fixed_steps &= config["train"]["steps"] is not None
            self.variational &= config["method"] in VARIATIONAL
            unused = _unused(config["method"])
            values = {f"data.{key}": value for key, value in config["data"].items()}
            values |= {key: lookup(config, key) for key in keys if key not in trial.swept}
            values |= {
                key: v for key, v in trial.swept.items() if v is not None or key not in values
            }
            record: Tree = {
                key: IGNORED if _is_ignored(key, value, config) else _text(value, digits)
                for key, value in values.items()
            }
            record |= {"data.outcome": kind.drawn} if kind.drawn else {}
            record |= {"scale": kind.scale(self._metric), "scores": kind.scores}
            record[LIKELIHOODS] = kind.likelihood
            record[_POSITIVE] = _text(kind.positive_class, digits) if kind.is_classes else IGNORED
            record |= {"folder": name, "trial": firsts.get(trial.number, IGNORED), "rows": rows}
            record["posterior"] = posteriors.name(config, trial.number, choice)
            record |= self._split(config, source.info(trial.number), rows)
            if several:
                record["model"] = self._model(output_dir, trial.config().model_dump(), unused, name)
            yield record

    def _rows(self, source: ResultsTable, choices: list[str | None]) -> list[str]:
        """An identifier of each trial's rows: their digest if known, and else the data settings.

        Simulated rows always use their settings, since their last digits differ between machines.
        """
        search, digests = Search(**source.output_dir.settings["search"]), dict[str, str]()
        trials: list[tuple[str, str | None, str]] = []
        for trial, choice in zip(source.output_dir.trials, choices, strict=True):
            config, own = json.loads(trial.json), None
            kind, name = OutcomeKind.of(config, choice), config["data"]["name"]
            target = f"{kind.scale(self._metric)} {kind.positive_class!r}"
            data = f"{_data(config)} {kind.drawn} {target}"
            if name not in _SYNTHETIC and trial.number in source.found:
                own = source.info(trial.number).data_digest
                self.rows_changed |= bool(own and digests.setdefault(data, own) != own)
            held_out = search.holds_out and (search.validation_fraction, config["data"]["seed"])
            trials.append((data, own, f"{held_out} {target}"))
        return [f"{own or digests.get(data, data)} {use}" for data, own, use in trials]

    def _split(self, config: Tree, info: Info, rows: str) -> Tree:
        """The `table` that a trial's rows are a split of, and the share that is `held_out`."""
        data, table, share = config["data"], rows, 0.0
        if data["name"] in BUILT_IN and "folds" in data:
            table = json.dumps(data | {"seed": None, "fold": None}, sort_keys=True)
            share = 1 / data["folds"] if data["folds"] else data["test_fraction"]
        if info.table_digest:
            table, share = info.table_digest, info.test_rows / (info.rows + info.test_rows)
        if self._metric.startswith("validation_"):
            share = config["search"]["validation_fraction"]
        return {"table": table, "held_out": share}

    def _model(self, output_dir: OutputDir, config: Tree, unused: set[str], name: str) -> str:
        """An identifier that is equal for trials that differ only in their data and seed."""
        values = flatten({key: config[key] for key in _MODEL if key not in unused})
        for key, value in values.items():
            if key.split(".")[0] in ("model", "train") or key == "flow.layers":
                self._fixed[key].setdefault(name, _text(value, 12))
            elif key.split(".")[0] in _CHOICES and key not in _CHOICES:  # a plugin's option
                plugin = config[key.split(".")[0]]["name"]
                self._fixed[f"{key} of {plugin}"].setdefault(name, _text(value, 12))
        code = sorted(entry["sha256"] for entry in output_dir.manifest.get("code", {}).values())
        return repr([values, code, name if output_dir.manifest.get("search") else None])

    def _join_facets(self, values: pd.DataFrame) -> None:
        """Merge facets of different folders that have the same rows, as when a table has moved."""
        seen = self.codes.assign(folder=values["folder"])
        shared = seen[seen.groupby("rows")["folder"].transform("nunique") > 1]
        group = _components(zip(shared["facet"], shared["rows"], strict=True))
        first = self.codes["facet"].map(lambda facet: group.get(facet, facet))
        self.codes["facet"], kept = pd.factorize(first)
        self.facets = self.facets.loc[kept].reset_index(drop=True)

    def _labels(self, values: pd.DataFrame) -> pd.Series:
        """Each trial's `sweep` label. Folders that ran one model on different rows share one."""
        trials = self.codes.assign(folder=values["folder"], model=values["model"])
        clash = trials.groupby(["model", "rows"])["folder"].transform("nunique") > 1
        by_model = trials.assign(clash=clash).groupby(["facet", "model"])
        joined = by_model["folder"].transform(lambda names: ", ".join(dict.fromkeys(names)))
        return values["folder"].where(by_model["clash"].transform("any"), joined)

    def _split_facets(self, values: pd.DataFrame) -> None:
        """Give separate facets to settings that share no rows, directly or through others."""
        codes = self.codes
        settings = list(zip(codes["facet"], codes["setting"], strict=True))
        group = _components(
            zip(settings, zip(codes["facet"], codes["rows"], strict=True), strict=True)
        )
        parts, firsts = pd.factorize(pd.Series([group[each] for each in settings], dtype=object))
        if len(firsts) > len(self.facets):
            self.facets = self.facets.loc[[facet for facet, _ in firsts]].reset_index(drop=True)
            names = values["folder"].groupby(parts).agg(lambda each: ",".join(dict.fromkeys(each)))
            self.facets["rows_of"], codes["facet"] = names, parts

    def _repeats(self) -> pd.Series:
        """Each trial's repeat: its data set, or its seed if the facet has only one data set.

        Seeds on one of several data sets are not independent repeats.
        """
        trials = self.codes
        by_facet = trials.groupby("facet")
        own = trials.groupby(["facet", "setting"])["seed"].transform("nunique")
        all_seeds = (own == by_facet["seed"].transform("nunique")).groupby(trials["facet"])
        by_seed = (by_facet["rows"].transform("nunique") == 1) & all_seeds.transform("all")
        return trials["seed"].where(by_seed, trials["rows"])


def _searched(output_dir: OutputDir) -> list[str]:
    """The keys that a search chooses among, as opposed to those of its repeats."""
    space = output_dir.manifest.get("search")
    return [key for key in output_dir.keys if space and key not in space["repeats"][0]]


def _data(config: Tree) -> str:
    data = config["data"]
    return json.dumps(data if seed_matters(data) else data | {"seed": None}, sort_keys=True)


@functools.cache
def _unused(method: Any) -> set[str]:
    """The config sections that this method ignores."""
    return FitSettings.model_construct(method=method).unused()


def _is_ignored(key: str, value: Any, config: Tree) -> bool:
    """Whether the method ignores the key, the flow has no layers, or a plugin lacks the option."""
    section, _, option = key.partition(".")
    if section in _unused(config["method"]):
        return True
    if section == "flow" and option != "layers" and config["flow"]["layers"] == 0:
        return True
    is_option = section in KINDS and option and "." not in option
    return bool(is_option and value is None and option not in config[section])


def _text(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    if type(value) is int:
        return str(value)
    return printable(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))


def _varies(values: pd.DataFrame, key: str) -> bool:
    return key in values and len(set(values[key]) - {IGNORED}) > 1


def _facet_keys(values: pd.DataFrame, swept: list[str], pooled: list[str]) -> list[str]:
    """The swept data keys, and any other that varies with an experiment or between folders.

    This edits `values`: the part of a value that varies with the repeats becomes `*`, as in
    `sim*.csv`.
    """
    data = [key for key in values if key.split(".")[0] == "data" and key not in REPEATS]
    data.sort(key=lambda key: key != "data.name")
    keys = [key for key in swept if key in data]
    fixed = ["folder", *(key for key in swept if key not in pooled)]
    for key in (key for key in data if values[key].nunique() > 1):
        if _distinct(values, [*fixed, key]) > _distinct(values, fixed):
            values[key] = values.groupby(fixed)[key].transform(_pattern)
        if _distinct(values, [*keys, key]) > _distinct(values, keys):
            keys.append(key)
    return keys


def _outcome_keys(values: pd.DataFrame, facet_keys: list[str]) -> list[str]:
    """The extra facet keys that separate trials on the same data whose scores do not compare.

    This edits `values`: a trial's likelihood becomes the list of all that it is compared with.
    """
    keys = []
    if _distinct(values, [*facet_keys, "scale"]) > _distinct(values, facet_keys):
        alike = values.groupby([*facet_keys, "scale"])[LIKELIHOODS]
        values[LIKELIHOODS] = alike.transform(lambda each: ",".join(each.unique()))
        keys.append(LIKELIHOODS)
    if _distinct(values, [*facet_keys, *keys, _POSITIVE]) > _distinct(values, facet_keys + keys):
        keys.append(_POSITIVE)
    return keys


def _pattern(texts: pd.Series) -> str:
    """One pattern for all the texts, with `*` for the parts in which they differ."""
    parts = [re.split(r"(\d+)", text) for text in texts.unique()]
    if len(set(map(len, parts))) > 1:
        return "*"
    return "".join(each[0] if len(set(each)) == 1 else "*" for each in zip(*parts, strict=True))


def _free(values: pd.DataFrame, facet_keys: list[str], keys: list[str]) -> list[str]:
    """`keys` without those that the facet determines, such as fewer draws at a large N."""
    for key in reversed(keys):
        rest = [other for other in keys if other != key]
        alike = _distinct(values, facet_keys + rest) == _distinct(values, facet_keys + keys)
        if alike and _distinct(values, rest) < _distinct(values, keys):
            keys = rest
    return keys


def _distinct(values: pd.DataFrame, keys: list[str]) -> int:
    return len(_coded(values[keys])[1])


def _coded(values: pd.DataFrame) -> tuple[list[int], pd.DataFrame]:
    """Factorise rows: each row's index among the distinct rows, and those rows in order."""
    seen: dict[tuple[str, ...], int] = {}
    codes = [seen.setdefault(tuple(row), len(seen)) for row in values.to_numpy().tolist()]
    return codes, pd.DataFrame(list(seen), range(len(seen)), values.columns, dtype=object)


def _components(pairs: Iterable[tuple[Any, Hashable]]) -> dict[Any, Any]:
    """Connected components, by union-find: map each member to the least of its component.

    Each pair is a member and a link. Members that share a link are connected.
    """
    parent: dict[Any, Any] = {}
    holder: dict[Hashable, Any] = {}

    def root(member: Any) -> Any:
        while parent.setdefault(member, member) != member:
            member = parent[member]
        return member

    for member, link in dict.fromkeys(pairs):
        low, high = sorted([root(member), root(holder.setdefault(link, member))])
        parent[high] = low
    return {member: root(member) for member in parent}
