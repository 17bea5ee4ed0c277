"""flowgp's sweeper. Every Hydra program imports this file, so it imports flowgp only when used."""

from typing import Any

from hydra.plugins.sweeper import Sweeper


class TuneSweeper(Sweeper):
    """Hydra's sweeper plugin that runs the trials of a multirun on Ray Tune.

    It ignores its arguments: `flowgp.sweep.axes` reads those keys from the composed config.
    """

    def __init__(self, params: Any = None, grids: Any = None, baselines: Any = None) -> None:
        pass

    def setup(self, *, hydra_context: Any, task_function: Any, config: Any) -> None:
        self.hydra_context, self.config = hydra_context, config

    def sweep(self, arguments: list[str]) -> None:
        from flowgp.sweep.driver import start

        context: Any = self.hydra_context
        assert self.config is not None
        start(context.config_loader, self.config, context.callbacks, arguments)
