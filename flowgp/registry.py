"""The plugin registry: finds a plugin by its entry point's name, or as `module:name`.

Only `load` imports a plugin. Listing and finding them does not.
"""

import functools
import inspect
import re
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from flowgp import user_code
from flowgp.errors import FlowGPError

Kind = Literal["flow", "kernel", "prior", "dataset", "metric", "method"]
KINDS: tuple[Kind, ...] = ("flow", "kernel", "prior")
"""The kinds of plugin that make up a model."""
KEYS: dict[Kind, str] = {kind: kind for kind in KINDS}
"""The config key that selects each kind of plugin."""
KEYS |= {"dataset": "data", "metric": "metrics", "method": "method"}
Factory = Callable[..., Any]
OWN_CODE = "Name code of your own as module:name."
"""The hint that ends an error about an unknown plugin."""


def is_reference(name: str) -> bool:
    """Whether a name has the form `module:name`."""
    return bool(re.fullmatch(r"[\w.]+:[\w.]+", name))


@functools.cache
def installed(kind: Kind) -> dict[str, list[EntryPoint]]:
    """The entry points of this kind by name. Several packages may claim one name."""
    claims: dict[str, list[EntryPoint]] = {}
    for entry in sorted(entry_points(group=f"flowgp.{kind}s"), key=lambda entry: entry.name):
        claims.setdefault(entry.name, []).append(entry)
    return claims


def package(entry: EntryPoint) -> str:
    """The name of the distribution that provides the entry point, or else of its module."""
    return entry.dist.name if entry.dist else entry.module


def find(kind: Kind, name: str) -> EntryPoint:
    """The plugin's entry point. Raises if the name is unknown or ambiguous."""
    setting = f"{KEYS[kind]}={name}"
    if is_reference(name):
        return EntryPoint(name, name, f"flowgp.{kind}s")
    claims = installed(kind).get(name)
    if not claims:
        known = f" The choices are: {', '.join(installed(kind))}." * bool(installed(kind))
        raise FlowGPError(f"{setting} is not known.{known} {OWN_CODE}")
    if len(claims) > 1:
        packages = " and ".join(sorted(map(package, claims)))
        raise FlowGPError(f"The packages {packages} both give {setting}. Uninstall one.")
    return claims[0]


def load(kind: Kind, name: str) -> Factory:
    """Import the plugin, and return its class or function."""
    entry = find(kind, name)

    def refusal(reason: str) -> FlowGPError:
        source = f" of the package {package(entry)}" if entry.dist else ""
        return FlowGPError(f"{KEYS[kind]}={name}{source} {reason}")

    try:
        if is_reference(name):
            user_code.load(entry.module)
        factory = entry.load()
    except FlowGPError as error:
        raise refusal(f"cannot be used: {error}") from error
    except (Exception, SystemExit) as error:
        raise refusal(f"fails to import: {type(error).__name__}: {error}") from error
    if not (callable(factory) or (kind == "method" and hasattr(factory, "fit"))):
        raise refusal(f"must name a class or a function, but {entry.value} is neither.")
    return factory


def fault(kind: Kind, name: str) -> str | None:
    """The error message if this plugin cannot be loaded, or else None."""
    try:
        load(kind, name)
    except FlowGPError as error:
        return str(error)
    return None


def parameters(kind: Kind, factory: Factory) -> list[inspect.Parameter]:
    """The arguments of a plugin that are options: all but a first `dim`, `r2` or `seed`."""
    constructor = getattr(factory, "__init__", None)
    if getattr(constructor, "__module__", "") == "torch.nn.modules.module":  # it refuses its *args
        return []
    try:
        signature = inspect.signature(factory, eval_str=True)
    except Exception:  # an annotation that only a type checker can resolve
        signature = inspect.signature(factory)
    found = list(signature.parameters.values())
    if kind == "dataset":
        skips_first = all(p.name != "seed" for p in found) and any(
            p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty for p in found[:1]
        )
    else:
        skips_first = kind == "flow" or (kind == "kernel" and not inspect.isclass(factory))
    return [p for p in found[skips_first:] if p.kind != p.VAR_POSITIONAL]


def named_by(function: Factory, offered: dict[str, Any]) -> dict[str, Any]:
    """Those of the `offered` keyword arguments that the function has a parameter for."""
    names = inspect.signature(function).parameters if offered else ()
    return {name: value for name, value in offered.items() if name in names}


def build(kind: Kind, factory: Factory, options: dict[str, Any], *arguments: Any) -> Any:
    """An instance of the plugin. A kernel that is a plain function has its options bound."""
    if kind == "kernel" and not inspect.isclass(factory):
        return functools.partial(factory, **options) if options else factory
    return factory(*arguments, **options)
