"""`flowgp [overrides]` and `flowgp -m [overrides]`: the Hydra application."""

import contextlib
import io
import sys
from collections.abc import Callable
from pathlib import Path

import hydra
from hydra.types import RunMode
from omegaconf import DictConfig, open_dict

from flowgp import __version__
from flowgp.cli import arguments
from flowgp.cli.arguments import Arguments
from flowgp.config import hydra_settings
from flowgp.config.catalog import CONF, Catalog
from flowgp.config.hydra_results import ERRORS, explain
from flowgp.config.keys import Tree
from flowgp.config.loader import Loader
from flowgp.config.references import masked
from flowgp.environment import variables
from flowgp.errors import FlowGPError


def main(argv: list[str]) -> None:
    if "--version" in argv:
        print(f"flowgp {__version__}")
        return
    try:
        given = arguments.parse(argv)
        loader = Loader(Catalog(given.folders, given.config_name, _as_moved))
        (_show if given.flags else _run)(loader, given)
    except ERRORS as error:
        raise explain(error) from None


def _run(loader: Loader, given: Arguments) -> None:
    """Run a fit or a sweep. Hydra's sweeper plugin calls the task once, for the whole sweep."""
    settings = loader.settle(given.overrides).hydra
    multirun = given.multirun or settings.mode == RunMode.MULTIRUN
    mode = RunMode.MULTIRUN if multirun else RunMode.RUN
    settings = settings if multirun else loader.complete(given.overrides, mode).hydra
    settings.mode = mode
    sweeper = hydra_settings.sweeper(settings) if multirun else None
    hydra_settings.note_unused(settings, multirun)
    if given.folders[0] != CONF:
        from flowgp.launch import code_snapshot

        code_snapshot.note_edits(given.folders[0])

    def task(config: DictConfig) -> None:
        with open_dict(config):
            config.hydra = settings  # as the user has set them
        if sweeper == "tune":
            from flowgp.sweep import driver

            driver.start(loader, config, given.overrides)
        elif sweeper == "basic":
            from flowgp.sweep import serial

            serial.run(loader, config, given.overrides)
        else:
            from flowgp.launch import hydra_job

            hydra_job.run(config)

    lines = [*loader.for_hydra(given.overrides, mode), *hydra_settings.taken_over(settings)]
    _hydra_main(task, given, [*lines, f"hydra.mode={mode.name}"])


def _show(loader: Loader, given: Arguments) -> None:
    """Let Hydra print what the flags ask for, without secrets."""
    completes = "--shell-completion" in given.flags
    asks_for_help = not {"--help", "--hydra-help"}.isdisjoint(given.flags)
    loader.catalog.with_options = bool(given.overrides) or not asks_for_help
    loader.settle([] if completes else given.overrides)
    lines = given.overrides if completes else loader.for_hydra(given.overrides, RunMode.RUN)
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed):
            _hydra_main(lambda _: None, given, [*lines, *given.flags])
    except ValueError as error:
        if not str(error).startswith(("The --", "Only one of --")):
            raise
        raise FlowGPError(f"{error}.") from None  # Hydra's flags in a combination that it refuses
    finally:
        print(printed.getvalue() if completes else masked(printed.getvalue()), end="")


def _hydra_main(task: Callable[[DictConfig], None], given: Arguments, words: list[str]) -> None:
    """Run the task under `@hydra.main`, which takes these words for its command line."""
    argv, failures = sys.argv, list[Exception]()

    @hydra.main(config_path=None, config_name=given.config_name, version_base="1.3")
    def application(config: DictConfig) -> None:
        sys.argv = argv
        try:
            task(config)
        except Exception as error:  # Hydra would print all the overrides before the message
            failures.append(error)

    sys.argv = ["flowgp", *words]
    try:
        with variables({"HYDRA_FULL_ERROR": "1"}, force=True):  # raise, so that it can be explained
            application()
    finally:
        sys.argv = argv
    if failures:
        raise failures[0]


def _as_moved(values: Tree, folder: Path) -> Tree:
    from flowgp.launch import tables

    return tables.as_moved(values, folder)
