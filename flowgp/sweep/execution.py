"""Run a sweep's trials on Ray: wire up the cluster, Tune, the RPC server and the dispatcher."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path

from flowgp import machine
from flowgp.config.cluster import Cluster
from flowgp.errors import warn
from flowgp.sweep import cluster, resources
from flowgp.sweep.batches import Batch, Group, Planner
from flowgp.sweep.code_check import RequiredCode
from flowgp.sweep.dispatch import Dispatcher
from flowgp.sweep.health import Health
from flowgp.sweep.messages import WorkerContext
from flowgp.sweep.pool import Limits, Pool
from flowgp.sweep.progress import live_progress
from flowgp.sweep.resources import Gpus
from flowgp.sweep.state import SweepState
from flowgp.sweep.workload import Workload

SPARE_WORKERS = 32


def run(
    state: SweepState,
    settings: Cluster,
    workload: Workload,
    begin: Callable[[], None],
    caught: list[int],
) -> None:
    """Run the remaining trials, or until a signal is `caught`. Calls `begin` before the first."""
    code = RequiredCode.of((config for config, _ in workload.grouped_configs()), workload.code)
    tight = settings.name == "local" and _memory_is_tight()
    with (
        state.output_dir.staging() as staging,
        cluster.connected(settings) as scratch,
        cluster.rpc_server() as server,
    ):
        from flowgp.sweep.scheduling import Scheduler  # Ray need not wait for Tune's import

        scheduler = Scheduler()
        pool = Pool(scheduler, Health(settings.retries), resources.nodes, _limits(settings))
        gpus, needs_gpu = _usable_gpus(workload, pool, settings)
        planner = Planner(workload.sources, settings.batch_size, gpus, tight)
        groups = _groups(workload, planner)
        offers = [node.resources for node in pool.nodes.values()]
        resources.require_capacity(
            {group.request for group in groups}, offers, resources.waits_for_nodes(settings)
        )

        def plan(numbers: list[int]) -> list[Batch]:
            if not state.search:
                return planner.cut(groups, numbers, pool.capacity)
            trials = state.output_dir.trials
            configs = ((workload.with_changes(trials[n].config()), [n]) for n in numbers)
            with warnings.catch_warnings(action="ignore"):  # `_groups` has given them already
                return planner.cut(planner.groups(configs), numbers, pool.capacity)

        dispatcher = Dispatcher(state, settings, pool, plan)
        dispatcher.maintain()
        context = WorkerContext(
            server.address,
            workload.sources,
            code,
            needs_gpu,
            Path.cwd(),
            staging,
            state.jobs.variables,
        )
        with scheduler.running(context, scratch):
            begin()
            with live_progress(state) as refresh:
                try:
                    dispatcher.run(server, lambda: refresh() or bool(caught))
                finally:
                    state.flush()  # while the staged files are still there
    for fault in pool.describe_faults():  # the first mention may be hours back
        warn(fault)


def _memory_is_tight() -> bool:
    """Whether this process has a memory limit that leaves less than 1 GB to each of its CPUs."""
    limit = machine.memory_limit()
    return limit is not None and limit - cluster.OVERHEAD < machine.cpus() * resources.GB


def _usable_gpus(workload: Workload, pool: Pool, settings: Cluster) -> tuple[Gpus | None, bool]:
    """The GPUs that work, and whether trials that reserve one must get one of those."""
    if not any(node.resources.get("GPU") for node in pool.nodes.values()):
        return None, any(
            config.train.accelerator == "cuda" for config, _ in workload.grouped_configs()
        )
    wishes = {
        c.train.accelerator for c, _ in workload.grouped_configs() if c.cluster.gpus_per_trial != 0
    }
    if wishes <= {"cpu"}:
        return None, False
    cpus = sum(node.resources.get("CPU", 0) for node in pool.nodes.values())
    cpus = min(cpus, pool.limits.max_batches * (settings.cpus_per_trial or 1))
    gpus = resources.probe_gpus(pool.nodes.values(), "cuda" in wishes, cpus)
    return gpus, gpus is not None


def _groups(workload: Workload, planner: Planner) -> list[Group]:
    with warnings.catch_warnings(record=True) as notes:
        groups = planner.groups(workload.grouped_configs())
    for note in dict.fromkeys(str(note.message) for note in notes):  # many trials say the same
        warn(note)
    return groups


def _limits(settings: Cluster) -> Limits:
    most = settings.max_concurrent
    return Limits(
        max_batches=most or math.inf,
        awaited_workers=(most or 1) if resources.waits_for_nodes(settings) else 0,
        spare_workers=SPARE_WORKERS if settings.name == "existing" and not most else 0,
    )
