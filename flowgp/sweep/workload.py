"""The configs, data and code that a sweep's remaining trials need."""

from collections.abc import Iterator
from dataclasses import dataclass

from flowgp.config.keys import Tree, assign_all
from flowgp.config.run import RunConfig
from flowgp.data.sources import Source
from flowgp.runs.output_dir import Trial
from flowgp.user_code import Snapshot


@dataclass
class Workload:
    """The remaining trials of a sweep, with their data and the user's code."""

    groups: list[tuple[Trial, list[int]]]
    """The trials as `group_ignoring_seeds` groups them. For a search, its discrete choices."""
    sources: dict[str, Source]
    code: Snapshot
    changes: Tree
    """The settings that `flowgp resume` was given."""
    resumed: bool = False

    def grouped_configs(self) -> Iterator[tuple[RunConfig, list[int]]]:
        """A config for each group of trials that differ only in their seeds, with their numbers."""
        return ((self.with_changes(first.config()), numbers) for first, numbers in self.groups)

    def with_changes(self, config: RunConfig) -> RunConfig:
        """The config with the `cluster.*_per_trial` settings among `changes` applied."""
        own = {key: value for key, value in self.changes.items() if key.endswith("_per_trial")}
        return RunConfig.model_validate(assign_all(config.model_dump(), own)) if own else config
