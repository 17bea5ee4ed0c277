"""`flowgp [overrides]` and `flowgp -m [overrides]`: Hydra's command line."""

import logging
import re
from pathlib import Path
from unittest import mock

from hydra._internal.utils import _run_hydra, get_args_parser

from flowgp import __version__
from flowgp.cli.application import Application
from flowgp.config import source
from flowgp.config.hydra_results import ERRORS, explain
from flowgp.config.passwords import redact
from flowgp.environment import variables
from flowgp.errors import FlowGPError


def main(argv: list[str]) -> None:
    if argv == ["--version"]:
        print(f"flowgp {__version__}")
        return
    parser = get_args_parser()
    parser.prog = "flowgp"
    args = parser.parse_intermixed_args(argv)
    args.overrides = checked_overrides(args.overrides, args.multirun)
    source.Installed.with_options = bool(args.overrides) or not (args.help or args.hydra_help)
    Application.is_multirun = args.multirun
    if not args.shell_completion:
        args.overrides = source.HYDRA_SETTINGS + args.overrides
    if args.config_path:
        args.config_path = str(Path(args.config_path).absolute())
        args.config_name = args.config_name or "config"

    logging.getLogger("hydra._internal.hydra").addFilter(_hide_passwords)
    source.register()
    try:
        with (
            variables({"HYDRA_FULL_ERROR": "1"}, force=True),  # raise, so that it can be explained
            mock.patch("hydra._internal.hydra.Hydra", Application),
        ):
            _run_hydra(args, parser, lambda _: None, None, "flowgp")
    except ERRORS as error:
        raise explain(error) from None
    except ValueError as error:
        if not str(error).startswith(("The --", "Only one of --")):
            raise
        parser.error(str(error))  # Hydra's flags in a combination that it refuses


def checked_overrides(overrides: list[str], multirun: bool) -> list[str]:
    """Validate the overrides' form, and prefix `++` to the options of a swept group.

    Such an option, as in `flow=iaf,planar flow.hidden=8`, need not be in Hydra's defaults: the
    schema checks each trial.
    """
    for word in overrides:
        if "=" not in word and not word.startswith("~"):
            raise FlowGPError(f"'{word}' is neither a command nor key=value. See flowgp --help.")
    swept = tuple(f"{m[1]}." for line in overrides if (m := re.match(r"(\w+)=.*[,(]", line)))
    return [f"++{line}" if multirun and line.startswith(swept) else line for line in overrides]


def _hide_passwords(record: logging.LogRecord) -> bool:
    """Under `--info` and `hydra.verbose`, Hydra logs the whole config."""
    record.msg, record.args = redact(record.getMessage()), None
    return True
