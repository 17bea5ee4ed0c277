"""`flowgp [overrides]` and `flowgp -m [overrides]`: Hydra's command line."""

import logging
import re
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.utils import _run_hydra, get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from flowgp import __version__
from flowgp.config.composed import explain, to_tree
from flowgp.config.passwords import redact
from flowgp.config.run import RunConfig
from flowgp.config.source import Installed, SearchPath
from flowgp.config.validation import validate
from flowgp.environment import variables
from flowgp.errors import FlowGPError, warn

# Given as overrides so that they also hold under a primary config such as a fit's config.yaml.
HYDRA_SETTINGS = [
    "hydra/output=flowgp",
    "hydra.output_subdir=null",
    "hydra/help=flowgp",
    "hydra/sweeper=tune",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
]


def main(argv: list[str]) -> None:
    if argv == ["--version"]:
        print(f"flowgp {__version__}")
        return
    parser = get_args_parser()
    parser.prog = "flowgp"
    args = parser.parse_intermixed_args(argv)
    for word in args.overrides:
        if "=" not in word and not word.startswith("~"):
            raise FlowGPError(f"'{word}' is neither a command nor key=value. See flowgp --help.")
    Installed.with_options = bool(args.overrides) or not (args.help or args.hydra_help)
    if args.multirun:
        args.overrides = _allow_options_of_swept_groups(args.overrides)
    if not args.shell_completion:
        args.overrides = HYDRA_SETTINGS + args.overrides
    if args.config_path:
        args.config_path = str(Path(args.config_path).absolute())
        args.config_name = args.config_name or "config"

    logging.getLogger("hydra._internal.hydra").addFilter(_hide_passwords)
    version.setbase("1.3")
    Plugins.instance().register(SearchPath)
    Plugins.instance().register(Installed)
    # Hydra repeats the overrides, password and all, when its task fails. So the task only takes
    # the config, and the fit comes afterwards. A sweep runs inside the call.
    jobs: list[tuple[DictConfig, Any]] = []

    def take(composed: DictConfig) -> None:
        jobs.append((composed, HydraConfig.instance().cfg))

    try:
        with variables({"HYDRA_FULL_ERROR": "1"}, force=True):  # raise, so that it can be explained
            _run_hydra(args, parser, take, None, "flowgp")
        trees = [(to_tree(composed, context), context.hydra) for composed, context in jobs]
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise explain(error) from None
    except ValueError as error:
        if "--" not in str(error) or isinstance(error, FlowGPError):
            raise
        parser.error(str(error))  # Hydra's flags in a combination that it refuses
    for tree, hydra in trees:
        _fit(validate(RunConfig, tree), hydra)


def _fit(config: RunConfig, hydra: Any) -> None:
    if hydra.sweeper.get("params") or hydra.sweeper.get("grids"):
        warn("This experiment is a sweep, and without -m only its base config is fitted.")
    from flowgp.launch import single

    single.start(config, config.output_dir or (None if hydra.run.dir == "." else hydra.run.dir))


def _hide_passwords(record: logging.LogRecord) -> bool:
    """Under `--info` and `hydra.verbose`, Hydra logs the whole config."""
    record.msg, record.args = redact(record.getMessage()), None
    return True


def _allow_options_of_swept_groups(overrides: list[str]) -> list[str]:
    """Hydra tries `flow.hidden=8` on the default flow first. The schema checks each trial."""
    swept = tuple(f"{m[1]}." for line in overrides if (m := re.match(r"(\w+)=.*[,(]", line)))
    return [f"++{line}" if line.startswith(swept) else line for line in overrides]
