"""The reference page of the built-in flows, kernels and priors, from their classes."""

import inspect
import json
import re
from collections.abc import Iterator
from importlib.metadata import distribution

from flowgp import registry
from flowgp.config.plugin import PLUGINS
from tools import docstrings

INTRODUCTION = """\
<!-- Generated from the classes' docstrings by `python -m tools.reference`. -->

Choose one by its name, and set its options under the same key: `flowgp flow=iaf flow.hidden=64`.
`flowgp plugins` also lists those of other packages, and [Plugins](../plugins.md) shows how to write
your own."""
KINDS = {
    "flow": "A flow stacks `flow.layers` layers of one kind. Each transforms a draw z, a vector of "
    "length `dim`.",
    "kernel": "Each gives the correlation g of two rows from their distance r.",
    "prior": "Each is a prior on the kernel's weights θ, of which there is one per covariate.",
}


def page() -> str:
    blocks = ["# Built-in flows, kernels and priors", INTRODUCTION]
    for kind in registry.KINDS:
        default = PLUGINS[kind].model_fields["name"].default
        blocks += [f"## {kind.capitalize()}s", f"{KINDS[kind]} The default is `{default}`."]
        for name, factory in built_in(kind).items():
            blocks += _entry(kind, name, factory)
    return "\n\n".join(filter(None, blocks)) + "\n"


def built_in(kind: registry.Kind) -> dict[str, registry.Factory]:
    """The classes of flowgp's own entry points of this kind, by name."""
    entries = distribution("flowgp").entry_points.select(group=f"flowgp.{kind}s")
    return {entry.name: entry.load() for entry in sorted(entries, key=lambda entry: entry.name)}


def meanings(factory: registry.Factory) -> dict[str, str]:
    """The description of each argument, from the class's docstring or else from a base's."""
    found: dict[str, str] = {}
    for cls in reversed(inspect.getmro(factory)):  # type: ignore[arg-type]
        if cls.__module__.startswith("flowgp."):
            for names, meaning in docstrings.entries(cls, "param").items():
                found |= dict.fromkeys(names.split(", "), meaning)
    return found


def _entry(kind: registry.Kind, name: str, factory: registry.Factory) -> Iterator[str]:
    yield f"### `{kind}={name}`"
    # The heading has the name already, with which the docstring may begin.
    text = re.sub(rf"^`{kind}={name}`(, the default)?: ", "", docstrings.description(factory))
    yield text[:1].upper() + text[1:]
    described = meanings(factory)
    rows = [
        (f"`{kind}.{p.name}`", f"`{_as_typed(p.default)}`", described.get(p.name, ""))
        for p in registry.parameters(kind, factory)
    ]
    yield docstrings.table(["Option", "Default", "Meaning"], rows)


def _as_typed(value: object) -> str:
    """A default as an override would spell it."""
    return value if isinstance(value, str) else json.dumps(value)
