"""Run a sweep's remaining trials: connect to Ray, plan the batches, and hand them to Tune."""

import warnings
from collections.abc import Callable
from pathlib import Path

from flowgp.config.cluster import Cluster
from flowgp.environment import quick_thread_switches
from flowgp.errors import warn
from flowgp.sweep import cluster, resources
from flowgp.sweep.batches import Batch, Planner
from flowgp.sweep.code_check import RequiredCode
from flowgp.sweep.dispatch import Dispatcher
from flowgp.sweep.health import Health
from flowgp.sweep.messages import WorkerContext
from flowgp.sweep.progress import live_progress
from flowgp.sweep.resources import Gpus, ResourceRequest
from flowgp.sweep.state import SweepState
from flowgp.sweep.supply import Supply
from flowgp.sweep.workload import Workload


def run(
    state: SweepState,
    settings: Cluster,
    workload: Workload,
    begin: Callable[[], None],
    caught: list[int],
) -> None:
    """Run the remaining trials, or until a signal is `caught`. Calls `begin` before the first."""
    configs = [config for config, _ in workload.grouped_configs()]
    state.output_dir.upgrade_format()
    with cluster.connected(settings) as scratch:
        from flowgp.sweep import probes, tuning

        health = Health(lambda: cluster.nodes(settings))
        wishes = {c.train.accelerator for c in configs if c.cluster.gpus_per_trial != 0}
        has_gpus = any(node.resources.get("GPU") for node in health.nodes.values())
        gpus: Gpus | None = None
        if has_gpus and wishes - {"cpu"}:
            gpus = probes.probe_gpus(health.nodes.values(), "cuda" in wishes)
        context = WorkerContext(
            workload.sources,
            RequiredCode.of(configs, workload.code),
            bool(gpus) or "cuda" in wishes,
            Path.cwd(),
            state.jobs.variables,
        )
        measured = probes.measure_data(configs, context) if gpus else {}
        tight = settings.name == "local" and cluster.memory_is_tight()
        planner = Planner(workload.sources, settings.batch_size, gpus, tight, measured)
        plan = planned(state, settings, workload, planner, health)
        dispatcher = Dispatcher(Supply(state, settings, health, plan))
        begin()
        with live_progress(state) as refresh, quick_thread_switches():  # MLflow logs in threads
            tuning.run(dispatcher, context, scratch, lambda: refresh() or bool(caught))
            state.flush()
    for fault in health.excluded.values():  # the first mention may be hours back
        warn(fault)


def planned(
    state: SweepState, settings: Cluster, workload: Workload, planner: Planner, health: Health
) -> Callable[[list[int]], list[Batch]]:
    """A function that puts trials in batches. Raises if no node is large enough for one."""
    with warnings.catch_warnings(record=True) as notes:
        groups = planner.groups(workload.grouped_configs())
    for note in dict.fromkeys(str(note.message) for note in notes):  # many trials say the same
        warn(note)
    resources.require_capacity(
        {group.request for group in groups},
        [node.resources for node in health.nodes.values()],
        resources.waits_for_nodes(settings),
    )

    def workers(request: ResourceRequest) -> int:
        slots, most = health.slots(request), settings.max_concurrent
        return most if most and resources.waits_for_nodes(settings) else min(slots, most or slots)

    def plan(numbers: list[int]) -> list[Batch]:
        if not (search := state.search):
            return planner.cut(groups, numbers, workers)
        points: dict[int, list[int]] = {}
        for number in sorted(numbers):
            points.setdefault(search.point(number)[0], []).append(number)
        configs = (workload.with_changes(state.output_dir.trials[n].config()) for n in points)
        with warnings.catch_warnings(action="ignore"):  # they have been given above
            return planner.points(zip(configs, points.values(), strict=True))

    return plan
