"""What a fit and a sweep both do first: read the data, reach MLflow and claim the folder."""

import contextlib
import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flowgp.config.passwords import redact
from flowgp.config.run import RunConfig
from flowgp.data.sources import Source, read_source, source_key
from flowgp.errors import FlowGPError
from flowgp.runs.output import Output, Trial
from flowgp.tracking.tracker import Tracker


def read_sources(trials: list[Trial], resumed: Output | None = None) -> dict[str, Source]:
    """Read each table once. A resumed run must find the same data as it began with."""
    sources: dict[str, Source] = {}
    for data in (trial.config().data for trial in trials):
        if (key := source_key(data)) in sources:
            continue
        sources[key] = read_source(data)
        known = resumed.manifest["digests"] if resumed else [sources[key].digest]
        if sources[key].digest not in known:
            raise FlowGPError(
                f"{getattr(data, 'path', data.name)} has changed since this run began, so its "
                "results would not compare. Restore the file, or start a new run."
            )
    return sources


@contextlib.contextmanager
def new_output(
    root: Path, config: RunConfig, trials: list[Trial], sources: dict[str, Source], **manifest: Any
) -> Iterator[tuple[Output, Tracker]]:
    with Tracker(config.tracking) as tracker:
        needed = "flowgp.runs.trial" if manifest["kind"] == "fit" else "ray.tune"
        importlib.import_module(needed)  # meanwhile, the tracker imports MLflow
        tracker.connected()
        settings = config.model_dump(include={"cluster", "tracking", "search"})
        settings["tracking"]["uri"] = redact(tracker.uri) or None
        digests = sorted({source.digest for source in sources.values()})
        with Output.create(root, trials, settings=settings, digests=digests, **manifest) as output:
            tracker.send("open", str(output.root), False)
            yield output, tracker


@contextlib.contextmanager
def reopened(output: Output, config: RunConfig) -> Iterator[Tracker]:
    """A tracker that has been asked to log whatever MLflow lacks of the folder."""
    with Tracker(config.tracking) as tracker:
        tracker.connected()
        tracker.send("open", str(output.root), True)
        for number, result in output.results().items():
            if output.is_final(result):
                tracker.send("finish", number, True)
        yield tracker


def require_logged(error: str | None, output: Output) -> None:
    if error:
        raise FlowGPError(
            f"The results are safe on disk, but MLflow lacks some of them: {error}\n"
            f"Fill them in with: flowgp resume {output.shown()}"
        )
