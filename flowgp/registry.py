"""Flows, kernels and priors by name, found through entry points. Listing them imports none."""

import functools
import inspect
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from flowgp.errors import FlowGPError

Kind = Literal["flow", "kernel", "prior"]
KINDS: tuple[Kind, ...] = ("flow", "kernel", "prior")
Factory = Callable[..., Any]


@functools.cache
def installed(kind: Kind) -> dict[str, list[EntryPoint]]:
    """Each name of this kind, with every package's claim to it."""
    claims: dict[str, list[EntryPoint]] = {}
    for entry in sorted(entry_points(group=f"flowgp.{kind}s"), key=lambda entry: entry.name):
        claims.setdefault(entry.name, []).append(entry)
    return claims


def package(entry: EntryPoint) -> str:
    return entry.dist.name if entry.dist else entry.module


def find(kind: Kind, name: str) -> EntryPoint:
    claims = installed(kind).get(name)
    if not claims:
        known = ", ".join(installed(kind))
        raise FlowGPError(f"{kind}={name} is not known. The choices are: {known}.")
    if len(claims) > 1:
        packages = " and ".join(sorted(map(package, claims)))
        raise FlowGPError(f"The packages {packages} both give {kind}={name}. Uninstall one.")
    return claims[0]


@functools.cache
def load(kind: Kind, name: str) -> Factory:
    entry = find(kind, name)
    source = f"{kind}={name} of the package {package(entry)}"
    try:
        factory = entry.load()
    except (Exception, SystemExit) as error:
        raise FlowGPError(f"{source} fails to import: {type(error).__name__}: {error}") from error
    if not callable(factory):
        raise FlowGPError(f"{source} must name a class, but {entry.value} is not one.")
    return factory


def fault(kind: Kind, name: str) -> str | None:
    """Why this plugin cannot be loaded, if it cannot."""
    try:
        load(kind, name)
    except FlowGPError as error:
        return str(error)
    return None


def parameters(kind: Kind, factory: Factory) -> list[inspect.Parameter]:
    """The arguments of a plugin that are options: all but a flow's `dim` or a profile's `r2`."""
    constructor = getattr(factory, "__init__", None)
    if getattr(constructor, "__module__", "") == "torch.nn.modules.module":  # takes *args, in vain
        return []
    try:
        signature = inspect.signature(factory, eval_str=True)
    except Exception:  # an annotation that only a type checker can resolve
        signature = inspect.signature(factory)
    given = kind == "flow" or (kind == "kernel" and not inspect.isclass(factory))
    return [p for p in list(signature.parameters.values())[given:] if p.kind != p.VAR_POSITIONAL]


def build(kind: Kind, factory: Factory, options: dict[str, Any], *arguments: Any) -> Any:
    """An instance of the plugin. A kernel that is a plain function has its options bound."""
    if kind == "kernel" and not inspect.isclass(factory):
        return functools.partial(factory, **options) if options else factory
    return factory(*arguments, **options)
