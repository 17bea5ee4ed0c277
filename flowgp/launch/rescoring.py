"""Score an output folder's finished fits with further metrics, for `flowgp score`."""

import sys
import warnings
from typing import Any

import pandas as pd
from rich.console import Console
from rich.progress import track

from flowgp import registry
from flowgp.config.keys import Tree
from flowgp.data import targets
from flowgp.data.dataset import Source
from flowgp.data.messages import count, signature
from flowgp.data.sources import for_fit, source_key
from flowgp.environment import variables
from flowgp.errors import FlowGPError, warn
from flowgp.launch import code_snapshot, tables
from flowgp.model import storage
from flowgp.runs import baseline
from flowgp.runs import metrics as scoring
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.payload import FitResult

Metrics = dict[str, registry.Factory]


def add(
    output_dir: OutputDir, metrics: Metrics, moved: Tree, environment: dict[str, str]
) -> FlowGPError | None:
    """Write the metrics' scores into each finished result. Returns the error, if some have none.

    The rows and the models come from the folder's copy of the user's code. The manifest's `scored`
    has the names that each metric gives, so that scoring with it again replaces those.
    """
    results = {n: found for n, found in output_dir.results().items() if found.status == "finished"}
    if not results:
        raise FlowGPError(f"{output_dir.shown()} has no finished fit to score.")
    sources = tables.read_again(output_dir, [output_dir.trials[n] for n in results], moved)
    with warnings.catch_warnings(action="ignore"):  # of edits: a new metric is one
        code, failed, said = code_snapshot.read(output_dir, "none"), dict[int, str](), set[str]()
    shown = {"console": Console(stderr=True), "disable": not sys.stderr.isatty(), "transient": True}
    with code.activated(), variables(environment, force=True):
        for number in track(results, "Scoring", **shown):  # type: ignore[arg-type]
            with warnings.catch_warnings(record=True, action="always") as notes:
                try:
                    _score(output_dir, number, results[number], metrics, sources)
                except FlowGPError as error:
                    failed[number] = str(error)
            for note in {str(each.message) for each in notes} - {
                *output_dir.folder(number).info().notes
            }:
                if signature(note) not in said:
                    said.add(signature(note))
                    warn(f"Trial {number}: {note}")
    if not failed:
        return None
    number, error_text = next(iter(failed.items()))
    return FlowGPError(
        f"{len(failed):,} of {count(len(results), 'finished trial')} could not be scored, and are "
        f"as they were. Trial {number}: {error_text}"
    )


def _score(
    output_dir: OutputDir,
    number: int,
    result: FitResult,
    metrics: Metrics,
    sources: dict[str, Source],
) -> None:
    folder, stored = output_dir.folder(number), output_dir.trials[number].config()
    config, data = for_fit(stored, sources[source_key(stored.data)])
    tables.require_same_rows(output_dir, number, config, data)
    model: Any
    if config.is_baseline:
        rows = pd.read_csv(folder.required("predictions.csv"))
        model = baseline.Stored(
            baseline.outcome_of(config, targets.checked(data.y_train, config.model)),
            data.x_test,
            rows,
        )
    else:
        own: Tree = {p.kind: p.name for p in config.fit_settings().plugins() if p.is_own}
        model = storage.read(folder.required("model.flowgp"), own)[0]
        model.last_prediction = {}
    scores: scoring.Scores = {}
    for name, metric in metrics.items():
        scored = output_dir.manifest.get("scored", {})
        # A metric of the fit's own config may have given any name but the built-in ones.
        others = scoring.names(config) if name in config.metrics else result.extra_metrics
        taken = {*others}.difference(scored.get(name, ())).union(scores)
        scores |= (found := scoring.of_plugin(name, metric, model, data, config, taken))
        if not found.keys() <= {*scored.get(name, ())}:
            output_dir.update(scored=scored | {name: sorted({*found, *scored.get(name, ())})})
    folder.write_result(FitResult.of(result.values() | scores))
