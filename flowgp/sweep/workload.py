"""What the trials that are left need of a cluster."""

from collections.abc import Iterator
from dataclasses import dataclass

from flowgp.config.keys import Tree, assign_all
from flowgp.config.run import RunConfig
from flowgp.data.sources import Source
from flowgp.runs.output_dir import Trial
from flowgp.sweep import resources
from flowgp.sweep.resources import Gpus, Request
from flowgp.user_code import Copies


@dataclass
class Workload:
    groups: list[tuple[Trial, list[int]]]
    """Of the trials that are `alike`. For a search, of its discrete choices."""
    sources: dict[str, Source]
    code: Copies
    changes: Tree
    """The settings that `flowgp resume` was given."""
    resumed: bool = False

    def kinds(self) -> Iterator[tuple[RunConfig, list[int]]]:
        """A config for each group of trials that differ only in their seeds, with their numbers."""
        return ((self.changed(first.config()), numbers) for first, numbers in self.groups)

    def changed(self, config: RunConfig) -> RunConfig:
        own = {key: value for key, value in self.changes.items() if key.endswith("_per_trial")}
        return RunConfig.model_validate(assign_all(config.model_dump(), own)) if own else config

    def request(self, config: RunConfig, gpus: Gpus | None, tight: bool = False) -> Request:
        return resources.request(config, self.sources, gpus, tight)
