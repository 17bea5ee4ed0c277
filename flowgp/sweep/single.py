"""One fit in this process, with its files and its MLflow run."""

import signal
import sys

from flowgp.config.run import RunConfig
from flowgp.data.sources import Source
from flowgp.environment import catching
from flowgp.errors import FlowGPError, Interrupted
from flowgp.model import assembly
from flowgp.report.terminal import describe_fit
from flowgp.runs.outcome import Curve
from flowgp.runs.output import Output, Trial
from flowgp.sweep import launch
from flowgp.tracking.tracker import Tracker


def start(config: RunConfig, wanted: str | None) -> None:
    assembly.check(config)
    if config.dry_run:
        print("1 fit")
        return
    root = Output.choose(wanted)
    trials = [Trial(0, {}, config.stored().completed().model_dump_json())]
    sources = launch.read_sources(trials)
    with launch.new_output(root, config, trials, sources, kind="fit") as (output, tracker):
        _run(output, tracker, sources)


def resume(output: Output, config: RunConfig) -> None:
    done = (output.folder(0).result() or {}).get("status") == "finished"
    sources = launch.read_sources([] if done else output.trials, output)
    with launch.reopened(output, config) as tracker:
        _run(output, tracker, sources)


def _run(output: Output, tracker: Tracker, sources: dict[str, Source]) -> None:
    """Fit, unless there is nothing to fit on because that is done already."""
    caught = _fit(output, tracker, *sources.values()) if sources else []
    tracking_error = tracker.flush()
    result = output.folder(0).result()
    assert result is not None
    if result["status"] == "failed":
        raise FlowGPError(f"{result['error']}\nThe details are in {output.shown()}/info.json.")
    print(describe_fit(output))
    if result["status"] == "stopped":
        raise Interrupted(caught[0], output.shown())
    launch.require_logged(tracking_error, output)


def _fit(output: Output, tracker: Tracker, source: Source) -> list[int]:
    from flowgp.model.progress import progress_bar
    from flowgp.runs.trial import Hooks, execute

    folder = output.folder(0)

    def save(checkpoint: bytes, curve: Curve) -> None:
        folder.save_checkpoint(checkpoint)
        tracker.send("progress", 0, curve)

    tracker.send("start", 0)
    with catching(signal.SIGINT, signal.SIGTERM) as caught:
        with progress_bar() as show:
            hooks = Hooks(
                save,
                stop=lambda progress: show(progress) or bool(caught),
                note=lambda message: print(f"Note: {message}", file=sys.stderr),
            )
            config = output.trials[0].config()
            threads = config.cluster.cpus_per_trial
            outcome = execute(config, source, hooks, folder.checkpoint(), threads)
        outcome.result["mlflow_run_id"] = tracker.run_ids.get(0)
        folder.write(outcome)
    tracker.send("finish", 0)
    return caught
