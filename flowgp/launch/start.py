"""The first steps of a fit or a sweep: check the config, and create or reopen the output folder."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flowgp import registry
from flowgp.config import callbacks
from flowgp.config.cluster import SLURM_KEYS
from flowgp.config.keys import Tree, assign_all
from flowgp.config.passwords import redact
from flowgp.config.plugin import Generated
from flowgp.config.run import RunConfig
from flowgp.config.tracking import Tracking
from flowgp.config.validation import validate
from flowgp.data.sources import Source
from flowgp.errors import NotStarted, warn
from flowgp.launch import code_snapshot, tables
from flowgp.model import assembly
from flowgp.runs import provenance
from flowgp.runs.output_dir import OutputDir, Trial, distinct_configs
from flowgp.tracking import relocation, sqlite_file, store
from flowgp.tracking.tracker import Tracker
from flowgp.user_code import Snapshot


def check(config: RunConfig) -> None:
    """Load the config's plugins and callbacks, so that their errors show before data is read."""
    if config.is_baseline:
        from flowgp.runs import baseline

        baseline.build(config)
    else:
        assembly.check(config)
    if isinstance(config.data, Generated):
        config.data.bound()
    for name in config.metrics:
        registry.load("metric", name)
    if built := callbacks.build(config.callbacks):
        from flowgp.inference.callbacks import require_usable

        require_usable(built)


@contextlib.contextmanager
def new_output_dir(
    root: Path,
    config: RunConfig,
    tracker: Tracker,
    trials: list[Trial],
    sources: dict[str, Source],
    code: Snapshot,
    **manifest: Any,
) -> Iterator[OutputDir]:
    """Create and lock the folder. `NotStarted` removes it again, so the command can be retried."""
    settings = config.model_dump(include={"cluster", "tracking", "search"})
    settings["tracking"] |= {"uri": redact(tracker.uri) or None, "experiment": tracker.experiment()}
    manifest |= {
        "settings": settings,
        "code": code_snapshot.record(code),
        "provenance": [provenance.of_start(distinct_configs(trials) if trials else [config], code)],
        **tables.record(sources, {}),
    }
    made = [folder for folder in (root, *root.parents) if not folder.exists()]
    try:
        with OutputDir.create(root, trials, **manifest) as output_dir:
            code_snapshot.write(output_dir, code)
            yield output_dir
    except NotStarted:
        with contextlib.suppress(OSError):
            for path in root.iterdir():
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            for folder in made:
                folder.rmdir()
        raise


def record_resumption(
    output_dir: OutputDir, trials: list[Trial], sources: dict[str, Source], code: Snapshot
) -> None:
    """Record in the manifest what these further trials will be fitted to, and with."""
    manifest, now = output_dir.manifest, provenance.of_start(distinct_configs(trials), code)
    starts = [*manifest.get("provenance", []), now]
    output_dir.update(**tables.record(sources, manifest), provenance=starts)


def resumed_config(output_dir: OutputDir, changes: Tree) -> RunConfig:
    """The folder's shared settings with `changes` applied, and the MLflow store's present URI."""
    settings = assign_all(output_dir.settings, _reset_keys(changes) | changes)
    stored = settings["tracking"]["uri"]
    if settings["tracking"]["enabled"] and stored and "tracking.uri" not in changes:
        uri = relocation.locate(stored, output_dir.root, output_dir.manifest["id"])
        if uri != stored:
            warn(f"The MLflow store was {stored}, and is now {redact(store.resolve(uri))}.")
        settings = assign_all(
            settings, {"tracking.uri": uri and (store.from_environment(uri) or uri)}
        )
    return validate(RunConfig, settings)


def resumed_tracker(settings: Tracking) -> Tracker:
    """A SQLite store that is damaged is set aside, so that the folder is logged to a new one."""
    path = settings.enabled and store.sqlite_path(settings.uri or store.resolve(None))
    if path and sqlite_file.is_damaged(path):
        aside = sqlite_file.set_aside(path)
        warn(
            f"The MLflow store {path} is damaged, and is kept as {aside.name}. "
            "A new one gets this folder's runs. Resume your other folders to add theirs."
        )
    return Tracker(settings)


def _reset_keys(changes: Tree) -> Tree:
    """If `changes` choose a kind of cluster, the defaults of the keys that it does not use."""
    name = changes.get("cluster.name")
    address = {"cluster.address": None} if name in ("local", "slurm") else {}
    return address | (SLURM_KEYS if name in ("local", "existing") else {})
