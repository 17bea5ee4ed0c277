"""Convert Hydra's composed configs to plain dicts, and its exceptions to readable errors."""

import contextlib
import os
import re
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from flowgp.config import references
from flowgp.config.hydra_settings import unsupported
from flowgp.config.keys import Tree
from flowgp.config.passwords import redact
from flowgp.config.references import masked
from flowgp.config.run import takes_references
from flowgp.config.validation import unknown_key
from flowgp.environment import variables
from flowgp.errors import FlowGPError
from flowgp.registry import KEYS, OWN_CODE

ERRORS = (HydraException, OmegaConfBaseException, YAMLError)
"""The exceptions that composing a config can raise. `explain` rewords them."""


def to_tree(config: DictConfig) -> Tree:
    """The config as it is stored, without its `hydra` key."""
    return {str(key): resolved(config, str(key)) for key in config if key != "hydra"}


def resolved(config: DictConfig, key: str) -> Any:
    """The key's value as it is stored: plain and resolved, but with references for secrets."""
    HydraConfig.instance().cfg = config  # type: ignore[assignment]

    def plain(parent: Any, name: Any, path: str) -> Any:
        if OmegaConf.is_dict(value := parent[name]):
            return {inner: plain(value, inner, f"{path}.{inner}") for inner in value}
        if OmegaConf.is_list(value):
            return [plain(value, index, path) for index in range(len(value))]
        if not (isinstance(value, str) and takes_references(path, data)):
            return value
        stored = references.escaped(value)
        if stored == value and OmegaConf.is_interpolation(parent, name):
            # Resolved again, where each secret variable holds the reference to itself.
            masks = {each: references.to(each) for each in _secret_variables(config, path, value)}
            with contextlib.suppress(OmegaConfBaseException), variables(masks, force=True):
                stored = str(parent[name])
            stored = stored if references.revealed(stored) == value else value
        return references.hidden(path, stored)

    data = OmegaConf.select(config, "data.name", throw_on_resolution_failure=False)
    section, _, last = key.rpartition(".")
    try:
        return plain(OmegaConf.select(config, section), last, key)
    except MissingMandatoryValue as error:
        raise FlowGPError(f"{error.full_key} needs a value.") from None


def _secret_variables(config: DictConfig, key: str, value: str) -> list[str]:
    """The variables of the config that are secrets if the key reads them to get this value."""
    names, shown = {*re.findall(r"oc\.env:\s*(\w+)", str(config))} & {*os.environ}, redact(value)
    return [name for name in names if references.stays(key, name) or os.environ[name] not in shown]


def literal(value: Any) -> Any:
    """The value with each `${` escaped, so that OmegaConf does not interpolate it."""
    return references.map_text(lambda _, text: text.replace("${", "\\${"), value)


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
        reason, shown = error.message.splitlines()[0], masked(error.override)
        reason = reason if shown == error.override else "the fault may be in its secret"
        return FlowGPError(
            f"{shown} cannot be parsed: {reason}. A value with special characters needs "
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
    return FlowGPError(masked("\n".join(lines[:6])))
