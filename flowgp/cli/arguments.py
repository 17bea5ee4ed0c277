"""Split Hydra's command line into its overrides, its config folders and its other flags."""

import argparse
from pathlib import Path
from typing import NamedTuple

from flowgp.config.catalog import CONF
from flowgp.config.overrides import without_secrets
from flowgp.config.references import masked
from flowgp.errors import FlowGPError


class Arguments(NamedTuple):
    overrides: list[str]
    shown: list[str]
    """The overrides with their secrets masked, and not replaced by references."""
    folders: list[Path]
    """`--config-path`, flowgp's own `conf/` and `--config-dir`: Hydra's order of search."""
    config_name: str
    multirun: bool
    flags: list[str]
    """The flags that make Hydra show something in place of a run, such as `--cfg=job`."""


def parse(argv: list[str]) -> Arguments:
    parser = argparse.ArgumentParser(prog="flowgp", add_help=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--config-path", "-cp", type=Path)
    parser.add_argument("--config-dir", "-cd", type=Path)
    parser.add_argument("--config-name", "-cn")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--run", "-r", action="store_true")
    parser.add_argument("--cfg", "-c")
    parser.add_argument("--package", "-p")
    parser.add_argument("--info", "-i", nargs="?", const="all")
    for flag in (["--help", "-h"], ["--hydra-help"], ["--resolve"], ["--shell-completion", "-sc"]):
        parser.add_argument(*flag, dest="flags", action="append_const", const=flag[0])
    found = parser.parse_intermixed_args(argv)
    flags = [f"--{key}={vars(found)[key]}" for key in ("cfg", "info") if vars(found)[key]]
    flags += [f"--package={found.package}"] * bool(found.cfg and found.package)
    folders = [f.absolute() for f in (found.config_path, CONF, found.config_dir) if f]
    for folder in (folder for folder in folders if not folder.is_dir()):
        raise FlowGPError(f"{folder} is not a folder.")
    name = found.config_name or ("config" if found.config_path else "flowgp")
    overrides = list(map(without_secrets, checked(found.overrides)))
    flags += found.flags or []
    shown = list(map(masked, found.overrides))
    return Arguments(overrides, shown, folders, name.removesuffix(".yaml"), found.multirun, flags)


def checked(overrides: list[str]) -> list[str]:
    """The overrides, if each has the form of one."""
    for word in overrides:
        if "=" not in word and not word.startswith("~"):
            raise FlowGPError(f"'{word}' is neither a command nor key=value. See flowgp --help.")
    return overrides
