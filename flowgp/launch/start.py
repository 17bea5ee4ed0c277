"""What a fit and a sweep both do first: read the data, reach MLflow and claim the folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flowgp.config.passwords import redact
from flowgp.config.run import RunConfig
from flowgp.data.sources import Source, read_source, source_key
from flowgp.errors import FlowGPError, NotStarted
from flowgp.runs.output import Output, Trial, alike
from flowgp.tracking.tracker import Tracker


def read_sources(trials: list[Trial], resumed: Output | None = None) -> dict[str, Source]:
    """Read each table once. A resumed run must find the same data as it began with."""
    sources: dict[str, Source] = {}
    for data in (config.data for config, _ in alike(trials)):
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
    root: Path,
    config: RunConfig,
    tracker: Tracker,
    trials: list[Trial],
    sources: dict[str, Source],
    **manifest: Any,
) -> Iterator[Output]:
    """Claim the folder. After `NotStarted` it is as it was, so the command can be typed again."""
    settings = config.model_dump(include={"cluster", "tracking", "search"})
    settings["tracking"]["uri"] = redact(tracker.uri) or None
    digests = sorted({source.digest for source in sources.values()})
    made = [folder for folder in (root, *root.parents) if not folder.exists()]
    try:
        with Output.create(root, trials, settings=settings, digests=digests, **manifest) as output:
            yield output
    except NotStarted:
        with contextlib.suppress(OSError):
            for path in root.iterdir():
                path.unlink()
            for folder in made:
                folder.rmdir()
        raise
