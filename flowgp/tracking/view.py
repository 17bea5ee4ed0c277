"""Links into MLflow's UI that open on chosen runs, in a chosen order, with chosen columns.

A link can hold a filter and an order, but no columns. So it names a view that is saved as a tag of
the experiment, as MLflow's own Share button does.
"""

import json
from collections.abc import Callable
from typing import Any
from urllib.parse import quote, urlencode

from mlflow import MlflowClient, MlflowException
from mlflow.entities import Run

from flowgp.config.search import Search
from flowgp.runs.kind import CLASS_SCORES, outputs_in
from flowgp.runs.payload import BOUND, TRUTH_SCORES
from flowgp.runs.ranking import Ranking
from flowgp.tracking import records, store
from flowgp.tracking.messages import PARENT
from flowgp.tracking.records import OPENED, RANK

SCORES = ("elbo", "fit_seconds", "kl", BOUND, "relevant_covariates")
"""The columns that are shown for every kind of outcome."""
_TAGS = ("lead", BOUND, "error")
_SAMPLED_RUNS = 20
_AVAILABLE_PIXELS, _CHAR_PIXELS = 930, 7
"""The width for run names and chosen columns in a 1,400-pixel window, and of one character."""
_COLUMN_CHARS = {RANK: len(RANK) + 2, "lead": 10, "error": 80}
_EMPTY_VIEW: dict[str, Any] = {
    **{key: [] for key in ("runsPinned", "runsHidden", "datasetsFilter")},
    **{key: {} for key in ("runsExpanded", "runsVisibilityMap", "groupsExpanded")},
}
"""The UI of older versions fails on a view that lacks these."""
IMAGE = "theta"
"""The key of each run's logged image of θ. MLflow's Compare opens no artifact of three runs."""
_GRID = {"uuid": "theta-grid", "type": "IMAGE", "imageKeys": [IMAGE], "showRunParams": False}
_SECTION = {"uuid": "theta", "name": "θ posteriors", "display": True, "columns": 1}
_CHARTS = {
    "compareRunCharts": [_GRID | {"step": 0, "metricSectionId": _SECTION["uuid"]}],
    "compareRunSections": [_SECTION | {"cardHeight": 600}],
    "isAccordionReordered": True,
}
"""The chart view opens on those images, side by side. MLflow adds its own charts below."""


def latest_sweep(client: MlflowClient, experiments: list[str]) -> Run | None:
    """The parent run of the sweep that was last started, resumed or extended."""
    query, order = f"tags.`flowgp.trial` = '{PARENT}'", [f"tags.`{OPENED}` DESC"]
    return next(iter(client.search_runs(experiments, query, max_results=1, order_by=order)), None)


def of_sweep(
    client: MlflowClient, parent: Run, so_far: Callable[[], Ranking | None] = lambda: None
) -> str:
    """The route to a view of a sweep's trials, best first.

    Trials get their ranks when the sweep ends. Until then they are sorted by their own score, with
    the ranking that `so_far` returns, or else a default one.
    """
    experiment, tags = parent.info.experiment_id, parent.data.params | parent.data.tags
    query = f"tags.`flowgp.id` = '{tags['flowgp.id']}'"
    runs = client.search_runs([experiment], query, max_results=_SAMPLED_RUNS)
    keys = [
        f"params.`{records.valid_key(key)}`" for key in tags.get("swept", "").split(", ") if key
    ]
    if tags.get("ranked_by") and parent.info.status in ("FINISHED", "FAILED"):
        score = Ranking.of(tags["ranked_by"])
        order, first = Ranking(RANK, "min"), [RANK, "lead"]
    else:  # a trial has no KL until the evidence is pooled
        order = score = (so_far() or _usual_ranking(runs)).steering
        first = []
    scores = [*["kl", BOUND] * (score.metric in ("kl", "elbo")), *_scores(runs), "error"]
    main = [*map(_column, [score.metric, *first]), *keys]
    columns = [column for column in dict.fromkeys(map(_column, scores)) if column not in main]
    search: dict[str, Any] = {"searchFilter": query}
    if order.best in ("min", "max"):  # MLflow cannot sort by the distance from a level
        search |= {"orderByKey": _column(order.metric), "orderByAsc": order.best == "min"}
    layout = _layout([*main, *columns[:2]], columns[2:], runs)
    return _saved(client, experiment, f"flowgp-{tags['flowgp.id'][:8]}", search, layout)


def of_run(experiment: str, run: str) -> str:
    return f"experiments/{experiment}/runs/{run}?{store.MODE}"


def of_experiment(client: MlflowClient, experiment: str) -> str:
    """The route to all the experiment's runs, newest first since their scores may not compare."""
    runs = client.search_runs([experiment], max_results=_SAMPLED_RUNS)
    columns = list(map(_column, _scores(runs)))
    layout = _layout(columns[:4], columns[4:], runs)
    return _saved(client, experiment, "flowgp", {}, layout)


def _scores(runs: list[Run]) -> list[str]:
    """The score columns that suit these runs' outcomes. A parent run, with no `seed`, is no fit."""
    fits = [run.data for run in runs if "seed" in run.data.params]
    found = (
        fit.tags.get("chosen.likelihood") or fit.params.get("model.likelihood") for fit in fits
    )
    classes = [likelihood == "bernoulli" for likelihood in found if likelihood != "auto"]
    numbers = [] if classes and all(classes) else ["lpds", "rmse"]
    of_outputs = [f"lpds_{end}" for end in _outputs(runs)[:_SAMPLED_RUNS]]
    of_truth = [name for name in TRUTH_SCORES if any(name in fit.metrics for fit in fits)]
    return [*numbers, *CLASS_SCORES * any(classes), *of_truth, *SCORES, *of_outputs]


def _outputs(runs: list[Run]) -> list[str]:
    return sorted(outputs_in({name for run in runs for name in run.data.metrics}))


def _usual_ranking(runs: list[Run]) -> Ranking:
    for params in (run.data.params for run in runs):
        if params.get("search.samples", "null") != "null":
            texts = {key: params.get(f"search.{key}", "null") for key in ("metric", "mode")}
            given = {
                k: json.loads(v) if v[0] == "[" else v for k, v in texts.items() if v != "null"
            }
            return Ranking.of_search(Search.model_validate(given), _outputs(runs))[0]
    ended = [run.data.metrics for run in runs if run.data.tags.get("status") == "finished"]
    return Ranking.of("elbo" if ended and not any("lpds" in each for each in ended) else "lpds")


def _column(name: str) -> str:
    return f"{'tags' if name in _TAGS else 'metrics'}.`{records.valid_key(name)}`"


def _layout(main: list[str], others: list[str], runs: list[Run]) -> dict[str, Any]:
    """The columns and their widths. Run names get the width that the `main` columns leave."""
    widths = {column: _width(column, runs) for column in [*main, *others]}
    longest = max((len(run.info.run_name) for run in runs), default=0)
    name = min(
        60 + _CHAR_PIXELS * longest, _AVAILABLE_PIXELS - sum(widths[column] for column in set(main))
    )
    pinned = {"attributes.`Run Name`": max(name, 150), "runDateAndNestInfo": 140}
    return {
        "selectedColumns": list(widths),
        "columnOrder": ["0", *pinned, *widths],
        "columnWidths": pinned | widths,
    }


def _width(column: str, runs: list[Run]) -> int:
    kind, name, _ = column.split("`")
    if kind == "params.":
        chars = min(20, max((len(run.data.params.get(name, "")) for run in runs), default=0))
    else:
        chars = _COLUMN_CHARS.get(name, 9)
    return 26 + _CHAR_PIXELS * max(chars, len(name))


def _saved(
    client: MlflowClient, experiment: str, name: str, search: dict[str, Any], layout: dict[str, Any]
) -> str:
    try:
        state = json.dumps(_EMPTY_VIEW | _CHARTS | search | layout)
        client.set_experiment_tag(experiment, f"mlflow.sharedViewState.{name}", state)
        query = {"viewStateShareKey": name}
    except MlflowException:  # a store that is only open for reading
        query = {key: records.as_text(value) for key, value in search.items()}
    parts = filter(None, [store.MODE, urlencode(query, quote_via=quote)])
    return f"experiments/{experiment}/runs?{'&'.join(parts)}"
