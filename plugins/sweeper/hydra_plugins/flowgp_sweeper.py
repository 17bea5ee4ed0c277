"""flowgp's sweeper. Every Hydra program imports this file, so it imports flowgp only when used."""

from typing import Any

from hydra.plugins.sweeper import Sweeper


class TuneSweeper(Sweeper):
    """Runs the trials of a multirun on Ray Tune."""

    def __init__(self, params: Any = None, grids: Any = None) -> None:
        self.params, self.grids = params or {}, grids or [{}]

    def setup(self, *, hydra_context: Any, task_function: Any, config: Any) -> None:
        self.hydra_context, self.config = hydra_context, config

    def sweep(self, arguments: list[str]) -> None:
        from flowgp.sweep.driver import start

        assert self.hydra_context is not None and self.config is not None
        grids = [
            [*(f"{key}={values}" for key, values in {**self.params, **grid}.items()), *arguments]
            for grid in self.grids
        ]
        start(self.hydra_context.config_loader, self.config, grids)
