"""`hydra/sweeper=basic`: the trials as single fits in this process, one after another."""

from pathlib import Path

from omegaconf import DictConfig

from flowgp.config.hydra_results import literal
from flowgp.config.loader import Loader
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError, Interrupted, NotStarted, TrialsFailed, warn
from flowgp.launch import dry_run, hydra_job, vetting
from flowgp.runs.output_dir import OutputDir, Trial
from flowgp.sweep import axes, grid
from flowgp.sweep.config_cache import ConfigCache


def run(loader: Loader, master: DictConfig, overrides: list[str]) -> None:
    """Fit each trial. Trials that would share a folder get numbered subfolders."""
    cache, listeners = ConfigCache(loader, overrides), hydra_job.Listeners(master)
    listeners.notify("on_multirun_start", master)
    grids = list(axes.grids(axes.parse(overrides, cache), cache))
    if any(axis.interval for each in grids for axis in each):
        raise FlowGPError("hydra/sweeper=basic cannot search an interval. Leave it out.")
    grid.require_size(sum(map(grid.size, grids)))
    points = [point for each in grids for point in grid.points(each)]
    checker, keys, configs, trials = grid.ConfigChecker(), grid.swept_keys(grids), [], []
    for number, point in enumerate(points):
        tree = cache.tree(point, number)
        configs.append(config := validate(RunConfig, tree))
        swept = grid.swept_values(keys, point, tree, config)
        trials.append(Trial(number, swept, checker.stored(config, tree).model_dump_json()))
        if config.cluster.name != "local":
            raise FlowGPError(
                f"hydra/sweeper=basic fits in this process, and cluster={config.cluster.name} "
                "elsewhere. Leave one of them out."
            )
    vetting.require_right(configs)
    if configs[0].dry_run:
        dry_run.check(trials)
        print(dry_run.describe(len(trials), trials, {}))
        return
    folder = master.hydra.sweep.dir
    folders = [config.output_dir or (None if folder == "." else folder) for config in configs]
    if len(set(folders)) < len(folders):
        folders = [each and str(Path(each, str(number))) for number, each in enumerate(folders)]
    for each in filter(None, folders):
        OutputDir.choose(each)
    failed = 0
    for number, (point, wanted) in enumerate(zip(points, folders, strict=True)):
        composed = cache.compose(point, number)
        composed.output_dir = literal(wanted)
        try:
            hydra_job.fit(composed, listeners)
        except (Interrupted, NotStarted):
            raise
        except FlowGPError as error:
            failed += 1
            warn(f"Trial {number} failed: {error}")
    if failed:
        raise TrialsFailed(f"{failed:,} of {len(points):,} trials failed.")
    listeners.notify("on_multirun_end", master)
