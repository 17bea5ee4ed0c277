"""`flowgp rerun DIR TRIAL [overrides]`: fit one trial again in this process, to debug it."""

import argparse
import tempfile
import traceback
from pathlib import Path
from typing import NoReturn

from hydra.types import RunMode

from flowgp.cli import arguments
from flowgp.config.catalog import CONF, Catalog
from flowgp.config.cluster import Cluster
from flowgp.config.data import PATHS, Synthetic
from flowgp.config.hydra_results import ERRORS, explain, to_tree
from flowgp.config.loader import Loader
from flowgp.config.overrides import without_secrets
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.environment import variables
from flowgp.errors import FlowGPError, warn
from flowgp.launch import code_snapshot, single, tables
from flowgp.launch.code_snapshot import USE_EDITED_FLAG
from flowgp.runs.output_dir import OutputDir, Trial
from flowgp.runs.payload import config_yaml
from flowgp.sweep import jobs


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp rerun",
        description="Fit one trial again in this process, on its rows and with the copy of your "
        "code that DIR keeps, into a new output folder. An error comes with its whole traceback, "
        "and a debugger stops at it.",
        epilog="Example: python -m pdb -m flowgp rerun night 17 train.lr=0.001",
    )
    parser.add_argument("folder", metavar="DIR", type=Path, help="the output folder of a sweep")
    parser.add_argument("trial", metavar="TRIAL", type=int, help="its number, as in results.csv")
    parser.add_argument(
        "overrides", nargs="*", metavar="KEY=VALUE", help="changes to it, and any output_dir"
    )
    parser.add_argument(
        USE_EDITED_FLAG,
        dest="edited",
        action="store_true",
        help="run your own modules as they are now, to try a fix",
    )
    given = parser.parse_intermixed_args(argv)
    output_dir = OutputDir.open(given.folder.expanduser())
    if not 0 <= given.trial < len(output_dir.trials):
        last = len(output_dir.trials) - 1
        raise FlowGPError(f"{output_dir.shown()} has the trials 0 to {last}, and no {given.trial}.")
    trial = output_dir.trials[given.trial]
    code = code_snapshot.read(output_dir, "all" if given.edited else "none")
    environment = jobs.environment(output_dir, [trial]) | {"TTY_INTERACTIVE": "0"}  # no bar
    with code.activated(), variables(environment, force=True):
        config = _config(output_dir, trial, arguments.checked(given.overrides))
        try:
            again, failure = single.start(config, config.output_dir), None
        except FlowGPError as error:
            again, failure = None, error
    if failure:
        _raise_whole(failure)
    then = output_dir.folder(trial.number).info().data_digest
    compares = config.data == trial.config().data and not isinstance(config.data, Synthetic)
    if again and then and compares and again.folder(0).info().data_digest != then:
        warn(f"The same data settings have given other rows than trial {trial.number} had.")


def _config(output_dir: OutputDir, trial: Trial, overrides: list[str]) -> RunConfig:
    """The trial's config with the overrides, without the time limit that a debugger would pass."""
    config, typed = trial.config(), {line.lstrip("+~").partition("=")[0] for line in overrides}
    data = config.data
    if not typed & {"data", *(f"data.{key}" for key in PATHS)}:
        data, _ = tables.find(output_dir, data, {})
    here = Cluster(cpus_per_trial=config.cluster.cpus_per_trial)
    with tempfile.TemporaryDirectory() as folder:
        stored = config.model_copy(update={"data": data, "cluster": here})
        Path(folder, "config.yaml").write_bytes(config_yaml(stored))
        loader = Loader(Catalog([Path(folder), CONF, output_dir.root / "conf"], "config"))
        try:
            composed = loader.compose(list(map(without_secrets, overrides)), RunMode.RUN)
            return validate(RunConfig, to_tree(composed))
        except ERRORS as error:
            raise explain(error) from None


def _raise_whole(failure: FlowGPError) -> NoReturn:
    """Raise what has caused the failure, which leaves a debugger in the frame at fault."""
    cause: BaseException = failure
    while isinstance(cause, FlowGPError) and cause.__cause__:
        cause = cause.__cause__
    if cause is failure:
        raise failure
    if isinstance(cause, Exception) and not isinstance(cause, FlowGPError):
        cause.add_note(f"\n{failure}")
        raise cause
    traceback.print_exception(cause)  # the command would only print its message
    raise failure
