"""Convert Hydra's composed configs to plain dicts, and its exceptions to readable errors."""

import re
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from flowgp.config.keys import Tree
from flowgp.config.validation import unknown_key
from flowgp.errors import FlowGPError
from flowgp.registry import KEYS, OWN_CODE

ERRORS = (HydraException, OmegaConfBaseException, YAMLError)
"""The exceptions that composing a config can raise. `explain` rewords them."""


def to_tree(config: DictConfig, context: DictConfig) -> Tree:
    """The config as a resolved dict, without its `hydra` key. `${hydra:...}` reads `context`."""
    HydraConfig.instance().cfg = context  # type: ignore[assignment]
    job = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    try:
        tree: Any = OmegaConf.to_container(job, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise FlowGPError(f"{error.full_key} needs a value.") from None
    return tree


def literal(value: Any) -> Any:
    """The value with each `${` escaped, so that OmegaConf does not interpolate it."""
    if isinstance(value, dict):
        return {key: literal(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [literal(inner) for inner in value]
    return value.replace("${", "\\${") if isinstance(value, str) else value


def unsupported(group: str, name: str) -> FlowGPError:
    """The error for a Hydra launcher or sweeper that flowgp does not support."""
    search = " For a search, give an interval(...) and search.samples." * ("sweeper" in group)
    return FlowGPError(
        f"{group}={name} is not supported: flowgp schedules its trials itself. Say where with "
        f"cluster=local, cluster=existing or cluster=slurm.{search}"
    )


def explain(error: Exception) -> FlowGPError:
    """Reword one of `ERRORS` for the user, naming the key, the value and the choices if known."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, FlowGPError):
            return cause
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group in ("hydra/launcher", "hydra/sweeper"):
            return unsupported(group, name)
        choices, own = ", ".join(error.options), f" {OWN_CODE}" * (group in KEYS.values())
        return FlowGPError(f"{group}={name} is not known. The choices are: {choices}.{own}")
    if isinstance(error, OverrideParseException):
        reason = error.message.splitlines()[0]
        return FlowGPError(
            f"{error.override} cannot be parsed: {reason}. A value with special characters needs "
            """quotes that reach Hydra, as in "data.target='Yield (%)'"."""
        )
    typed = re.match(
        r"Could not override '(.*)'\.\nTo append to your config use \+.*?=(.*)", str(error)
    )
    cause = error.__cause__
    if typed and isinstance(cause, OmegaConfBaseException) and cause.parent_node is not None:
        known = [str(key) for key in cause.parent_node if key != "hydra"]
        return FlowGPError(unknown_key(str(cause.full_key), typed[2], known))
    lines = f"{error}\n{cause or ''}".strip().splitlines()
    if "Ambiguous value" in lines[0]:
        lines = [lines[0], "To sweep over the values, add -m. For a list, write key=[a,b]."]
    return FlowGPError("\n".join(lines[:6]))
