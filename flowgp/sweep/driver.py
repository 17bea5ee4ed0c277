"""A sweep from start to end: plan it, run what is left of it, and sum it up."""

import json
import signal

from hydra.core.config_loader import ConfigLoader
from omegaconf import DictConfig

from flowgp.config.keys import Tree, assign_all
from flowgp.config.passwords import redact
from flowgp.config.run import RunConfig
from flowgp.data.messages import count
from flowgp.data.sources import Source
from flowgp.environment import catching
from flowgp.errors import FlowGPError, Interrupted, warn
from flowgp.report import page, terminal
from flowgp.runs.output import Output, Trial
from flowgp.sweep import cluster, grid, launch, search
from flowgp.sweep.ledger import Ledger
from flowgp.sweep.status import live_count
from flowgp.tracking.tracker import Tracker


def start(loader: ConfigLoader, master: DictConfig, grids: list[list[str]]) -> None:
    plan = grid.plan(loader, master, grids)
    config, space = plan.config, search.space(plan)
    assert config is not None
    if plan.duplicates:
        warn(f"Left out {count(plan.duplicates, 'trial')} that would repeat another's fit.")
    if config.dry_run:
        print(f"{config.search.samples or len(plan.trials)} trials")
        return
    hydra_dir = master.hydra.sweep.dir
    root = Output.choose(config.output_dir or (None if hydra_dir == "." else hydra_dir))
    sources = launch.read_sources(plan.trials)
    cluster.prepare(config.cluster)
    overrides = [redact(line) for line in master.hydra.overrides.task]
    manifest = {"kind": "sweep", "keys": plan.keys, "overrides": overrides, "search": space}
    trials = [] if space else plan.trials
    with launch.new_output(root, config, trials, sources, **manifest) as (output, tracker):
        _complete(output, config, tracker, sources, plan.trials, {})


def resume(output: Output, config: RunConfig, changes: Tree) -> None:
    """`changes` are other resources for each trial."""
    final = {number for number, result in output.results().items() if output.is_final(result)}
    todo = [trial for trial in output.trials if trial.number not in final]
    if output.manifest["search"] and len(final) < (config.search.samples or 0):
        todo = search.choices(output.manifest["search"])
    sources = launch.read_sources(todo, output)
    cluster.prepare(config.cluster)
    with launch.reopened(output, config) as tracker:
        _complete(output, config, tracker, sources, todo, changes)


def _complete(
    output: Output,
    config: RunConfig,
    tracker: Tracker,
    sources: dict[str, Source],
    todo: list[Trial],
    changes: Tree,
) -> None:
    ledger = Ledger(output, tracker, config.cluster.retries, config.search.samples)
    fault = None
    with catching(signal.SIGINT, signal.SIGTERM) as caught:
        try:
            if not ledger.done:
                _schedule(ledger, config, sources, todo, changes, caught)
        except FlowGPError as error:
            fault = FlowGPError(f"{error}\nOnce that is mended: flowgp resume {output.shown()}")
        if caught and not ledger.done:
            fault = Interrupted(caught[0], output.shown())
        try:
            tracking_error = _sum_up(ledger, fault)
        except FlowGPError as error:
            raise fault or error from None
    if fault:
        raise fault
    if failed := ledger.counts["failed"]:
        raise FlowGPError(
            f"{failed:,} of {ledger.total:,} trials failed; results.csv gives the causes. "
            f"Try them again with: flowgp resume {output.shown()}"
        )
    launch.require_logged(tracking_error, output)


def _schedule(
    ledger: Ledger,
    config: RunConfig,
    sources: dict[str, Source],
    todo: list[Trial],
    changes: Tree,
    caught: list[int],
) -> None:
    from flowgp.sweep import scheduling

    ledger.tracker.send("begin")
    ledger.write_table()
    with cluster.connected(config.cluster) as scratch, live_count(ledger) as refresh:
        gpus = any(node["Resources"].get("GPU") for node in cluster.nodes().values())

        def request(trial: Trial) -> cluster.Request:
            settings = RunConfig.model_validate(assign_all(json.loads(trial.json), changes))
            return cluster.request(settings, sources, gpus)

        requests = set(map(request, todo))
        slots = cluster.capacity(requests, config.cluster)
        if config.cluster.name == "existing":
            cluster.check_workers((trial.config() for trial in todo), requests)
        if not caught:
            tick = lambda: refresh() or bool(caught)  # noqa: E731
            scheduling.run(ledger, config, sources, request, slots, scratch, tick)


def _sum_up(ledger: Ledger, fault: FlowGPError | None) -> str | None:
    """Write and print the results, and close the parent run. Returns what kept MLflow from it."""
    output, tracker = ledger.output, ledger.tracker
    error = tracker.flush()
    results = output.results()  # with the run ids that the tracker has filled in
    ledger.write_table(results)
    tags = {}
    if ledger.results and not isinstance(fault, Interrupted):
        try:
            page.write(output, results)
        except Exception as trouble:  # the results stand without their page
            warn(f"report.html could not be written: {trouble}")
        print(terminal.describe_sweep(output, results))
        if ledger.search and (best := search.best(output, results)):
            print(f"\nBest on the validation rows is trial {best[0]}:\n  flowgp {best[1]}")
            tags = {"best_trial": str(best[0]), "best_overrides": best[1]}
    status = "failed" if fault or ledger.counts["failed"] else "finished"
    status = "stopped" if isinstance(fault, Interrupted) else status
    counts = {f"trials_{name}": ledger.counts[name] for name in ("finished", "failed", "stopped")}
    tracker.send("close", status, counts, tags)
    return error or tracker.flush()
