"""Serialise values and whole configs as Hydra's command-line overrides."""

import re
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from flowgp.config.data import BUILT_IN
from flowgp.config.hydra_results import literal
from flowgp.config.keys import flatten
from flowgp.config.passwords import HIDDEN
from flowgp.config.recipes import overrides_for
from flowgp.config.run import RunConfig

_BARE = re.compile(r"(?!(null|true|false|inf|nan)$)[a-z_/][\w/.:-]*", re.IGNORECASE | re.ASCII)


def text(value: Any) -> str:
    """The value in Hydra's override grammar, quoted where necessary."""
    if isinstance(value, str):
        return value if _BARE.fullmatch(value) else QuotedString(value, Quote.double).with_quotes()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(text, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{text(inner)}" for key, inner in value.items()) + "}"
    return "null" if value is None else str(value).lower()


def from_config(config: RunConfig) -> list[str]:
    """The overrides that repeat this fit without a search's validation split or any YAML file."""
    data, usual = config.data.model_dump(), RunConfig()
    fields = BUILT_IN[data["name"]].model_fields if data["name"] in BUILT_IN else {}
    values = {"data": data.pop("name")}
    values |= {f"data.{k}": v for k, v in data.items() if k not in fields or fields[k].default != v}
    own = {p.kind for p in config.plugins() if p.is_own}
    for key, value in overrides_for(config).items():
        head = key.partition(".")[0]
        if head not in config.unused() and key != f"{head}.name":
            values[f"++{key}" if head in own and "." in key else key] = value
    rest, given = (
        flatten(each.model_dump(include={"metrics", "callbacks", "tracking"}))
        for each in (config, usual)
    )
    values |= {k: v for k, v in rest.items() if given.get(k, ...) != v and HIDDEN not in str(v)}
    return [f"{key}={text(literal(value))}" for key, value in values.items()]
