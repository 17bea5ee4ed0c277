"""The driver of a sweep: plan it, run its remaining trials, and report the results."""

import collections
import signal
from pathlib import Path

from omegaconf import DictConfig

from flowgp.config import callbacks
from flowgp.config.keys import Tree
from flowgp.config.loader import Loader, is_hydras
from flowgp.config.overrides import stored, without_secrets
from flowgp.config.run import RunConfig
from flowgp.environment import catching, variables
from flowgp.errors import FlowGPError, Interrupted, NotStarted, TrialsFailed, warn
from flowgp.files import write_atomically
from flowgp.launch import code_snapshot, drain, dry_run, tables, vetting
from flowgp.launch.request import Request
from flowgp.launch.start import (
    check,
    new_output_dir,
    record_resumption,
    resumed_config,
    resumed_tracker,
)
from flowgp.report import page
from flowgp.report.comparison import Comparison
from flowgp.runs.output_dir import OutputDir, Trial, distinct_configs, group_ignoring_seeds
from flowgp.runs.payload import FitResult, Status
from flowgp.sweep import cluster, extension, grid, grids_file, jobs, leaderboard, presets, slurm
from flowgp.sweep.config_cache import ConfigCache
from flowgp.sweep.jobs import HydraJobs
from flowgp.sweep.leaderboard import Leaderboard
from flowgp.sweep.progress import summary
from flowgp.sweep.space import Space
from flowgp.sweep.state import SweepState
from flowgp.sweep.workload import Workload
from flowgp.tracking.messages import PARENT, Ended, Running, SweepEnded
from flowgp.tracking.tracker import Tracker


def start(loader: Loader, master: DictConfig, overrides: list[str]) -> None:
    """Run a new sweep. `master` is its config without the axes."""
    plan = grid.plan(ConfigCache(loader, overrides), overrides)
    config, space, hydra = (
        plan.config,
        Space.of(plan),
        jobs.record(master, loader.catalog, overrides),
    )
    hydra_jobs = HydraJobs(master, jobs.secrets(plan.trials, hydra | {"env_set": {}}))
    assert config is not None
    groups = group_ignoring_seeds(plan.trials)
    firsts = [first for first, _ in groups]
    vetting.require_right(distinct_configs(firsts))
    if config.dry_run:
        total = space.total(config.search.samples or 0) if space else len(plan.trials)
        dry_run.check(plan.trials)
        print(dry_run.describe(total, plan.trials, plan.intervals))
        return
    hydra_dir = master.hydra.sweep.dir
    root = OutputDir.choose(config.output_dir or (None if hydra_dir == "." else hydra_dir))
    code = code_snapshot.needed(distinct_configs(firsts), callbacks.modules(hydra["callbacks"]))
    workload = Workload(groups, tables.read(firsts), code, changes={})
    cluster.prepare(config.cluster)
    manifest: Tree = {"kind": "sweep", "keys": plan.keys, "search": space and space.stored()}
    manifest |= {"overrides": [stored(o) for o in overrides if not is_hydras(o)], "hydra": hydra}
    trials = [] if space else plan.trials
    with (
        Tracker(config.tracking) as tracker,
        new_output_dir(
            root, config, tracker, trials, workload.sources, code, **manifest
        ) as output_dir,
    ):
        presets.copy_into(output_dir, loader)
        write_atomically(root / grids_file.FILE, grids_file.dumps(plan))
        job = _finish_or_queue(SweepState(output_dir, tracker, {}, hydra_jobs), config, workload)
    if job and config.cluster.wait:
        job.follow()


def resume(root: Path, request: Request) -> None:
    """Finish the sweep, after adding the trials that `request` asks for."""
    with (
        OutputDir.reopen(root, slurm.lock_wait(root)) as output_dir,
        (code := code_snapshot.read(output_dir, request.edits)).activated(),
    ):
        config, results = resumed_config(output_dir, request.changes), output_dir.results()
        needed = _remaining(output_dir, results if request.overrides is None else {})
        jobs.secrets(needed, output_dir.manifest.get("hydra", {}))
        cluster.prepare(config.cluster)
        if request.overrides:  # only now, so that a new secret takes no old one's variable
            typed = list(map(without_secrets, request.overrides))
            request.overrides = extension.without_moved_tables(output_dir, needed, typed)
        everything = bool(request.tables) or request.overrides is not None
        old = _remaining(output_dir, {} if everything else results)
        sources = tables.read_again(output_dir, old, request.tables)
        if old:
            tables.check_rows(output_dir, results, sources, request.edits == "all")
        if request.overrides is not None and not extension.extend(
            output_dir, request, sources, code
        ):
            return
        groups = group_ignoring_seeds(_remaining(output_dir, results))
        todo = [first for first, _ in groups]
        if request.edits == "all":
            for each in distinct_configs(todo):
                check(each)
            vetting.require_right(distinct_configs(todo))
        code = code_snapshot.needed(distinct_configs(todo), code.modules)
        code_snapshot.write(output_dir, code)
        workload = Workload(groups, tables.read(todo, sources), code, request.changes, resumed=True)
        if todo:
            record_resumption(output_dir, todo, workload.sources, code)
        with resumed_tracker(config.tracking) as tracker:
            state = SweepState(output_dir, tracker, results, HydraJobs.resumed(output_dir, todo))
            job = _finish_or_queue(state, config, workload)
    if job and config.cluster.wait:
        job.follow()


def refresh(output_dir: OutputDir, request: Request) -> None:
    """Bring `results.csv`, the report and MLflow up to date with the results. Nothing is fitted."""
    config, results = resumed_config(output_dir, request.changes), output_dir.results()
    errors: list[FlowGPError] = []
    with (
        resumed_tracker(config.tracking) as tracker,
        catching(signal.SIGINT, signal.SIGTERM) as caught,
    ):
        state = SweepState(output_dir, tracker, results, HydraJobs.silent())
        state.statuses |= {number: result.status for number, result in results.items()}
        state.counts = collections.Counter(state.statuses.values())
        _conclude(state, errors, caught, opens=True)
    for error in (error for error in errors if not isinstance(error, TrialsFailed)):
        raise error


def _remaining(output_dir: OutputDir, results: dict[int, FitResult]) -> list[Trial]:
    """The trials that have no final result. For an unfinished search, its discrete choices."""
    final = {number for number, result in results.items() if output_dir.is_final(result)}
    if output_dir.manifest.get("search") and len(final) < output_dir.total:
        return Space.read(output_dir.manifest["search"]).choices
    return [trial for trial in output_dir.trials if trial.number not in final]


def _finish_or_queue(
    state: SweepState, config: RunConfig, workload: Workload
) -> slurm.BatchJob | None:
    """Run the sweep to its end here, or queue a Slurm job that does and return that."""
    if config.cluster.name == "slurm" and not state.done:
        state.tracker.wait_until_connected()
        state.close()
        with variables(state.jobs.variables, force=True):  # the folder does not hold secrets
            return slurm.submit(state.output_dir, config.cluster, workload, state.tracker.uri)
    errors: list[FlowGPError] = []
    with catching(signal.SIGINT, signal.SIGTERM) as caught:
        try:
            if not state.done:
                _run(state, config, workload, caught)
        except NotStarted:
            raise
        except FlowGPError as error:
            hint = f"Once that is fixed, run: flowgp resume {state.output_dir.shown()}"
            errors.append(FlowGPError(f"{error}\n{hint}"))
        if caught and not state.done:
            errors.insert(0, Interrupted(caught[0], state.output_dir.shown()))
        try:
            _conclude(state, errors, caught)
        except FlowGPError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    state.jobs.all_ended()
    return None


def _run(state: SweepState, config: RunConfig, workload: Workload, caught: list[int]) -> None:
    from flowgp.sweep import execution

    def begin() -> None:
        """Called while the workers start, which hides the time to connect to the store."""
        _open_tracking(state, workload.resumed, caught)
        state.tracker.send(Running(PARENT))

    execution.run(state, config.cluster, workload, begin, caught)


def _open_tracking(state: SweepState, resumed: bool, caught: list[int]) -> None:
    state.tracker.wait_until_connected(lambda: bool(caught))
    state.tracker.open(state.output_dir.root, resumed)
    for number in state.statuses:
        state.tracker.send(Ended(number, earlier=True))


def _conclude(
    state: SweepState, errors: list[FlowGPError], caught: list[int], opens: bool = False
) -> None:
    """Write and print the results, and only then wait for MLflow. Appends to `errors`."""
    output_dir, tracker = state.output_dir, state.tracker
    state.close()
    stopped = any(isinstance(error, Interrupted) for error in errors)
    found = state.comparison if state.statuses and not stopped else None
    ranked = _report(found) if found else Leaderboard([], None, {})
    if failed := state.counts["failed"]:
        errors.append(
            TrialsFailed(
                f"{failed:,} of {state.total:,} trials failed; results.csv gives the causes. "
                f"Try them again with: flowgp resume {output_dir.shown()}"
            )
        )
    if (state.done or opens) and not tracker.is_open:  # there was nothing to run
        _open_tracking(state, True, caught)
    if not tracker.is_open:
        return
    status: Status = "stopped" if stopped else "failed" if errors else "finished"
    status = "stopped" if status == "finished" and not state.done else status
    unlogged = drain.wait_for_mlflow(tracker, output_dir, caught, state.poll)
    state.flush()  # results.csv now has the ids of the runs
    if not unlogged:
        for rank in ranked.ranks:
            tracker.send(rank)
        unlogged = drain.wait_for_mlflow(tracker, output_dir, caught)
    if isinstance(unlogged, Interrupted):
        errors.insert(0, unlogged)
        status = "stopped"
    elif unlogged:
        raise unlogged
    counts = {f"trials_{name}": state.counts[name] for name in ("finished", "failed", "stopped")}
    tracker.send(SweepEnded(status, counts, ranked.tags, ranked.metrics, ranked.trouble))
    if unlogged := drain.wait_for_mlflow(tracker, output_dir, caught, trial=PARENT):
        raise unlogged
    if tracker.link and state.counts["finished"] and status != "stopped":
        print(f"The ranked trials: {tracker.link}")


def _report(found: Comparison) -> Leaderboard:
    """Write `report.html`, print the comparison table, and return the ranks for MLflow."""
    try:
        page.of_sweeps(found).write()
    except Exception as error:  # the results stand without their page
        warn(f"report.html could not be written: {error}")
    print(summary(found))
    return leaderboard.of(found)
