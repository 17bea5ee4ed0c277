"""Run or resume a single fit in this process, with its output folder and its MLflow run."""

import contextlib
import importlib
import signal
import sys
from collections.abc import Callable

from flowgp.checks import suite
from flowgp.config import callbacks, references
from flowgp.config.cluster import Cluster
from flowgp.config.run import RunConfig
from flowgp.data.sources import Source
from flowgp.environment import TimedOut, catching, time_limit
from flowgp.errors import FlowGPError, Interrupted, warn
from flowgp.launch import code_snapshot, drain, dry_run, tables
from flowgp.launch.request import Request
from flowgp.launch.start import (
    check,
    new_output_dir,
    record_resumption,
    resumed_config,
    resumed_tracker,
)
from flowgp.report.terminal import describe_fit
from flowgp.runs import blame
from flowgp.runs.activity import Activity
from flowgp.runs.output_dir import OutputDir, Trial
from flowgp.runs.payload import Curve, Payload
from flowgp.tracking.messages import Ended, Running
from flowgp.tracking.tracker import Tracker
from flowgp.user_code import Snapshot


def start(config: RunConfig, wanted: str | None) -> OutputDir | None:
    """Run a new fit in the folder `wanted` or a default one. Returns it, or None for a dry run."""
    _refuse_slurm(config.cluster)
    _check(config, config.cluster)
    trials = [Trial(0, {}, config.stored().completed().model_dump_json())]
    if config.dry_run:
        dry_run.check(trials)
        print("1 fit")
        return None
    if config.search.holds_out:
        warn(
            f"With search.samples, the fit holds out {config.search.validation_fraction:.0%} of "
            "its training rows for validation. To fit on all of them, add search.samples=null."
        )
    root = OutputDir.choose(wanted)
    sources, code = tables.read(trials), code_snapshot.needed([config])
    with Tracker(config.tracking) as tracker:
        importlib.import_module("flowgp.runs.trial")  # meanwhile, the tracker imports MLflow
        tracker.wait_until_connected()
        with new_output_dir(root, config, tracker, trials, sources, code, kind="fit") as output_dir:
            tracker.open(output_dir.root, resumed=False)
            _run(output_dir, config.cluster, tracker, sources)
    return output_dir


def resume(output_dir: OutputDir, request: Request) -> None:
    config = resumed_config(output_dir, request.changes)
    _refuse_slurm(config.cluster)
    done = (result := output_dir.folder(0).result()) and output_dir.is_final(result)
    if not done:
        references.exported(output_dir.trials[0].config().variables())
    sources = tables.read_again(
        output_dir, output_dir.trials if request.tables or not done else [], request.tables
    )
    code = Snapshot({}) if done else code_snapshot.read(output_dir, request.edits)
    with code.activated(), resumed_tracker(config.tracking) as tracker:
        if not done:
            _check(output_dir.trials[0].config(), config.cluster)
            record_resumption(output_dir, output_dir.trials, sources, code)
            code_snapshot.write(output_dir, code_snapshot.needed([output_dir.trials[0].config()]))
        tracker.wait_until_connected()
        tracker.open(output_dir.root, resumed=True)
        _run(output_dir, config.cluster, tracker, {} if done else sources)


def _check(config: RunConfig, cluster: Cluster) -> None:
    check(config)
    with contextlib.suppress(TimedOut), time_limit(cluster.timeout):  # the fit reports a hang
        suite.require_right(config.plugins())


def _refuse_slurm(cluster: Cluster) -> None:
    if cluster.name == "slurm":
        raise FlowGPError(
            "cluster=slurm queues a sweep, and a single fit runs in this process. "
            "Start it with -m, which also takes a single trial."
        )


def _run(
    output_dir: OutputDir, cluster: Cluster, tracker: Tracker, sources: dict[str, Source]
) -> None:
    """Fit, and log the result. Without `sources`, the folder has its result already."""
    folder, raised = output_dir.folder(0), list[BaseException]()
    with catching(signal.SIGINT, signal.SIGTERM) as caught:
        if sources:
            (source,) = sources.values()
            tracker.send(Running(0))
            activity = Activity(str(output_dir.root))
            activity.running[0] = activity.host, activity.started
            activity.write()
            payload = _fit(output_dir, cluster, tracker, source, caught, raised.append)
            payload.result = payload.result._replace(mlflow_run_id=tracker.run_ids.get(0))
            folder.write(payload)
            activity.clear()
        tracker.send(Ended(0, earlier=not sources))
        result = folder.result()
        assert result is not None
        if result.status != "failed":
            print(describe_fit(output_dir))
        unlogged = drain.wait_for_mlflow(tracker, output_dir, caught)
        if (run_id := tracker.run_ids.get(0)) and run_id != result.mlflow_run_id:
            folder.write_result(result._replace(mlflow_run_id=run_id))
    if result.status == "failed":
        details = f"The details are in {output_dir.shown()}/info.json."
        raise FlowGPError(f"{result.error}\n{details}") from next(iter(raised), None)
    if result.status == "stopped":
        raise Interrupted(caught[0], output_dir.shown())
    if unlogged:
        raise unlogged


def _fit(
    output_dir: OutputDir,
    cluster: Cluster,
    tracker: Tracker,
    source: Source,
    caught: list[int],
    failed: Callable[[BaseException], None],
) -> Payload:
    from flowgp.model.progress import progress_bar
    from flowgp.runs.trial import TrialCallbacks, execute

    folder, config = output_dir.folder(0), output_dir.trials[0].config()

    def save(checkpoint: bytes, curve: Curve) -> None:
        folder.save_checkpoint(checkpoint)
        tracker.send(Running(0, curve))

    with progress_bar() as show:
        reporting = TrialCallbacks(
            save,
            stop=lambda progress: show(progress) or bool(caught),
            note=lambda message: print(f"Note: {message}", file=sys.stderr),
            lightning=lambda config: callbacks.build(config.callbacks),
            failed=failed,
            title=output_dir.title(0),
        )
        reserved = cluster.cpus_per_trial, cluster.gpus_per_trial
        try:
            with time_limit(cluster.timeout):
                return execute(config, source, reporting, folder.checkpoint(), *reserved)
        except TimedOut as limit:
            return Payload.failed(config, blame.timed_out(limit.seconds), "timeout")
