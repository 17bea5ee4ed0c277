"""Write values and whole configs as Hydra's command-line overrides, and those without secrets."""

import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Quote, QuotedString
from hydra.errors import HydraException

from flowgp.config import references
from flowgp.config.data import BUILT_IN
from flowgp.config.keys import flatten
from flowgp.config.passwords import HIDDEN, redact
from flowgp.config.recipes import overrides_for
from flowgp.config.run import RunConfig, takes_references, written

_BARE = re.compile(r"(?!(null|true|false|inf|nan)$)[a-z_/][\w/.:-]*", re.IGNORECASE | re.ASCII)
_AXIS = re.compile(r"hydra\.sweeper\.\w+\.\+*(.+)")
_VARIABLE = "hydra.job.env_set."


def text(value: Any) -> str:
    """The value in Hydra's override grammar, quoted where necessary."""
    if isinstance(value, str):
        return value if _BARE.fullmatch(value) else QuotedString(value, Quote.double).with_quotes()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(text, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{text(inner)}" for key, inner in value.items()) + "}"
    return "null" if value is None else str(value).lower()


def unquoted(parsed: Any) -> Any:
    """A value of a parsed sweep, with plain text for Hydra's quoted strings."""
    if isinstance(parsed, dict):
        return {unquoted(key): unquoted(inner) for key, inner in parsed.items()}
    if isinstance(parsed, list):
        return list(map(unquoted, parsed))
    return parsed.text if isinstance(parsed, QuotedString) else parsed


def hidden(value: Any, key: str, stored: bool = False) -> Any:
    """An unresolved value with references for the secrets of its plugins and callbacks.

    `stored` also takes out the secrets that a run keeps by value, and that `resume` asks for.
    """

    def hide(key: str, text: str) -> str:
        if axis := _AXIS.fullmatch(key):
            key = axis[1]
            if re.search("[,'\"]", text):  # in the grammar of an override
                return without_secrets(f"{key}={text}", stored).partition("=")[2]
        if takes_references(key):
            return references.hidden(key, text)
        if stored and key.startswith(_VARIABLE):
            return references.hidden_variable(key.removeprefix(_VARIABLE), text)
        return redact(text) if stored else text

    return references.map_text(hide, value, key)


def without_secrets(line: str, stored: bool = False) -> str:
    """The override with its values `hidden`. One that Hydra will refuse is left to it."""
    try:
        override = OverridesParser.create().parse_overrides([line])[0]
    except HydraException:
        return references.masked(line) if stored else line
    value = override.value()
    values = unquoted(value.list) if isinstance(value, ChoiceSweep) else [value]
    if (safe := hidden(values, override.key_or_group, stored)) == values:
        return line
    return f"{override.get_key_element()}={','.join(map(text, safe))}"


def stored(line: str) -> str:
    """The override as an output folder records it."""
    return without_secrets(line, stored=True)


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
    escaped = flatten(written(config.model_dump()))
    return [f"{key}={text(escaped.get(key.lstrip('+'), v))}" for key, v in values.items()]
