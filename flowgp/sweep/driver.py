"""A sweep from start to end: plan it, run what is left of it, and sum it up."""

import signal

from hydra.core.config_loader import ConfigLoader
from omegaconf import DictConfig

from flowgp.config.keys import Tree
from flowgp.config.passwords import redact
from flowgp.config.run import RunConfig
from flowgp.data.messages import count
from flowgp.environment import catching
from flowgp.errors import FlowGPError, Interrupted, NotStarted, warn
from flowgp.launch import backlog
from flowgp.launch.start import new_output, read_sources
from flowgp.report import page
from flowgp.runs.outcome import Result, Status
from flowgp.runs.output import Output
from flowgp.sweep import cluster, grid, search, slurm
from flowgp.sweep.state import SweepState
from flowgp.sweep.status import summary
from flowgp.sweep.workload import Workload
from flowgp.tracking.messages import PARENT, Ended, Running, SweepEnded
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
    workload = Workload(plan.trials, read_sources(plan.trials), changes={})
    cluster.prepare(config.cluster)
    overrides = [redact(line) for line in master.hydra.overrides.task]
    manifest = {"kind": "sweep", "keys": plan.keys, "overrides": overrides, "search": space}
    trials = [] if space else plan.trials
    with (
        Tracker(config.tracking) as tracker,
        new_output(root, config, tracker, trials, workload.sources, **manifest) as output,
    ):
        job = _finish_or_queue(
            SweepState(output, tracker, {}, config.search.samples), config, workload
        )
    if job and config.cluster.wait:
        job.follow()


def resume(output: Output, config: RunConfig, changes: Tree) -> None:
    """`changes` are the settings in `config` that differ from those of the start."""
    cluster.prepare(config.cluster)
    with output.locked(), Tracker(config.tracking) as tracker:
        state = SweepState(output, tracker, output.results(), config.search.samples)
        todo = [output.trials[number] for number in state.todo]
        if state.search and not state.done:
            todo = state.search.choices
        job = _finish_or_queue(
            state, config, Workload(todo, read_sources(todo, output), changes, True)
        )
    if job and config.cluster.wait:
        job.follow()


def _finish_or_queue(
    state: SweepState, config: RunConfig, workload: Workload
) -> slurm.BatchJob | None:
    """Finish the sweep here, or queue a job that does."""
    if config.cluster.name == "slurm" and not state.done:
        state.tracker.connected()
        state.flush()
        return slurm.submit(state.output, config.cluster, workload, state.tracker.uri)
    faults: list[FlowGPError] = []
    with catching(signal.SIGINT, signal.SIGTERM) as caught:
        try:
            if not state.done:
                _run(state, config, workload, caught)
        except NotStarted:
            raise
        except FlowGPError as error:
            hint = f"Once that is mended: flowgp resume {state.output.shown()}"
            faults.append(FlowGPError(f"{error}\n{hint}"))
        if caught and not state.done:
            faults.insert(0, Interrupted(caught[0], state.output.shown()))
        try:
            _sum_up(state, faults, caught)
        except FlowGPError as error:
            faults.append(error)
    if faults:
        raise faults[0]
    return None


def _run(state: SweepState, config: RunConfig, workload: Workload, caught: list[int]) -> None:
    from flowgp.sweep import execution

    def begin() -> None:
        """Called once the workers are starting, which takes as long as reaching the store."""
        _open_tracking(state, workload.resumed, caught)
        state.tracker.send(Running(PARENT))

    execution.run(state, config.cluster, workload, begin, caught)


def _open_tracking(state: SweepState, resumed: bool, caught: list[int]) -> None:
    state.tracker.connected(lambda: bool(caught))
    state.tracker.open(state.output.root, resumed)
    for number in state.statuses:
        state.tracker.send(Ended(number, earlier=True))


def _sum_up(state: SweepState, faults: list[FlowGPError], caught: list[int]) -> None:
    """Write and print the results, and only then wait for MLflow. Adds to `faults`."""
    output, tracker = state.output, state.tracker
    state.flush()
    stopped = any(isinstance(fault, Interrupted) for fault in faults)
    tags = _report(output, state.results) if state.statuses and not stopped else {}
    if failed := state.counts["failed"]:
        faults.append(
            FlowGPError(
                f"{failed:,} of {state.total:,} trials failed; results.csv gives the causes. "
                f"Try them again with: flowgp resume {output.shown()}"
            )
        )
    if state.done and not tracker.is_open:  # there was nothing left to run
        _open_tracking(state, True, caught)
    if not tracker.is_open:
        return
    status: Status = "stopped" if stopped else "failed" if faults else "finished"
    unlogged = backlog.work_off(tracker, output, caught, state.settle)
    state.flush()  # results.csv now has the ids of the runs
    if isinstance(unlogged, Interrupted):
        faults.insert(0, unlogged)
        status = "stopped"
    elif unlogged:
        raise unlogged
    counts = {f"trials_{name}": state.counts[name] for name in ("finished", "failed", "stopped")}
    tracker.send(SweepEnded(status, counts, tags))
    if unlogged := backlog.work_off(tracker, output, caught, trial=PARENT):
        raise unlogged


def _report(output: Output, results: dict[int, Result]) -> dict[str, str]:
    """Write the page and print the table. Returns the tags of a search's best trial."""
    try:
        page.write(output, results)
    except Exception as trouble:  # the results stand without their page
        warn(f"report.html could not be written: {trouble}")
    print(summary(output, results))
    best = search.best(output, results)
    return {"best_trial": str(best[0]), "best_overrides": best[1]} if best else {}
