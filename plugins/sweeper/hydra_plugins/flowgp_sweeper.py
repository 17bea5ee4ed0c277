"""flowgp's sweeper. Every Hydra program imports this file, so it imports nothing of flowgp."""

from typing import Any

from hydra.plugins.sweeper import Sweeper


class TuneSweeper(Sweeper):
    """Hands a whole multirun to flowgp's task, which runs its trials on Ray Tune.

    It ignores its settings: `flowgp.sweep.axes` reads those from each experiment's config.
    """

    def __init__(self, **settings: Any) -> None:
        pass

    def setup(self, *, hydra_context: Any, task_function: Any, config: Any) -> None:
        self.task_function, self.config = task_function, config

    def sweep(self, arguments: list[str]) -> None:
        self.task_function(self.config)
