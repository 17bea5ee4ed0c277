"""Validate values against the schema, with errors that name keys as the user typed them."""

import difflib
from collections.abc import Iterable
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from flowgp.config.keys import Tree
from flowgp.config.migration import REMOVED
from flowgp.errors import FlowGPError

Schema = TypeVar("Schema", bound=BaseModel)


def validate(schema: type[Schema], values: Tree) -> Schema:
    """An instance of `schema`, or a `FlowGPError` with one line for each invalid key."""
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        faults = dict.fromkeys(_describe(schema, fault) for fault in error.errors())
        raise FlowGPError("\n".join(faults)) from None


def unknown_key(key: str, value: Any, siblings: Iterable[str]) -> str:
    """The message for a key that does not exist, given the keys of the section that it names."""
    if key in REMOVED:
        return f"{key}={value} is refused: the key has been removed. {REMOVED[key]}"
    section, _, last = key.rpartition(".")
    known = sorted(siblings)
    prefix = f"{section}." if section else ""
    guess = "".join(
        f" Did you mean {prefix}{m}?" for m in difflib.get_close_matches(last, known, 1)
    )
    choices = ", ".join(prefix + name for name in known)
    return f"{key}={value} is refused: there is no key {key}.{guess} The keys are: {choices}."


def _describe(schema: type[BaseModel], fault: Any) -> str:
    # Pydantic's `loc` is the key's path, but after `data` it also has the data set's union tag.
    path, section, options = [], schema, [schema]
    for part in fault["loc"]:
        if len(options) > 1:
            options = [o for o in options if o.__name__.lower() == part]
            continue
        path.append(str(part))
        section = options[0] if options else section
        kind: Any = getattr(section.model_fields.get(part), "annotation", None)
        untagged = (get_args(k)[0] if get_args(k) else k for k in get_args(kind) or [kind])
        options = [k for k in untagged if _is_section(k)]
    key, value = ".".join(path), fault["input"]
    if fault["type"] == "extra_forbidden":
        return unknown_key(key, value, section.model_fields)
    if fault["type"] == "missing":
        return f"{key} needs a value."
    if fault["type"] == "value_error":
        return f"{fault['ctx']['error']}."
    reason = fault["msg"].replace("Input should", "it should").partition(", unable to")[0]
    return f"{key}={'null' if value is None else value} is not valid: {reason}."


def _is_section(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, BaseModel)
