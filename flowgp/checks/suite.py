"""Run all the checks of a plugin, and report the result of each."""

import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from flowgp import registry
from flowgp.checks import contract, flow, kernel, prior
from flowgp.checks.probe import Fault, build, isolated
from flowgp.config.plugin import PLUGINS, Plugin
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError

Check = Callable[[Plugin], str | None]
"""Raises a `Fault` if the plugin is wrong, and returns a remark if it is right but weak."""
CHECKS: dict[registry.Kind, dict[str, Any]] = {
    "flow": flow.CHECKS,
    "kernel": kernel.CHECKS,
    "prior": prior.CHECKS,
}
_AT_START = {"flow": flow.at_start, "kernel": kernel.at_start, "prior": prior.at_start}
_passed: set[tuple[registry.Factory, str]] = set()
_LIBRARY_FOLDERS = tuple(str(Path(file).parent) for file in (torch.__file__, registry.__file__))


class Finding(NamedTuple):
    """The result of one check: `fault` if it failed, `remark` if the plugin is right but weak."""

    check: str
    fault: str | None = None
    remark: str | None = None


def choose(kind: registry.Kind, choice: str | registry.Factory, options: dict[str, Any]) -> Plugin:
    """The validated config section for a plugin's name or class, with these options."""
    if isinstance(choice, str):
        registry.load(kind, choice)
        return validate(PLUGINS[kind], options | {"name": choice})
    if not hasattr(choice, "__name__"):
        raise FlowGPError(f"Pass the {kind}'s class and its options, not an instance.")
    return validate(PLUGINS[kind], options | {"name": choice.__name__, "factory": choice})


def findings(plugin: Plugin) -> Iterator[Finding]:
    """Run each check in order. Wrong options or shapes end the run, since the rest need them."""
    for name, check in ({"options": _options} | CHECKS[plugin.kind]).items():
        yield (found := _run(name, check, plugin))
        if found.fault and name in ("options", "shapes"):
            return


def verdicts(plugin: Plugin) -> Iterator[tuple[str, str | None]]:
    """Each check's name and fault. Remarks are printed, since pytest may make warnings errors."""
    for check, fault, remark in findings(plugin):
        if remark:
            print(f"Note on {plugin.kind}={plugin.name}: {remark}", file=sys.stderr)
        yield check, fault


def require_all(kind: registry.Kind, choice: str | registry.Factory, options: Any) -> None:
    """Raise an `AssertionError` that lists the checks that fail, if any do."""
    plugin = choose(kind, choice, options)
    if faults := [f"  {name}: {fault}" for name, fault in verdicts(plugin) if fault]:
        raise AssertionError("\n".join([f"{kind}={plugin.name} fails these checks:", *faults]))


def to_check(plugins: list[Plugin]) -> list[Plugin]:
    """The flows, kernels and priors that are from outside flowgp."""
    return [plugin for plugin in plugins if plugin.kind in _AT_START and plugin.is_foreign]


def require_right(plugins: list[Plugin]) -> None:
    """Refuse a plugin from outside flowgp that would give wrong results. Each is checked once.

    One that raises, or has wrong shapes, is left to its fit, which calls it at the real sizes.
    """
    for plugin in to_check(plugins):
        if (key := (plugin.load(), repr(plugin.model_dump()))) in _passed:
            continue
        try:
            contract.require([plugin], flow.FITTED_DIMS[0], 3, prior.COVARIATES)
            with isolated():
                _AT_START[plugin.kind](plugin)
        except Fault as fault:
            raise FlowGPError(
                f"{plugin.kind}={plugin.name} is refused, since its results would be wrong: {fault}"
            ) from None
        except (Exception, SystemExit):
            continue
        _passed.add(key)


def _options(plugin: Plugin) -> None:
    for parameter in registry.parameters(plugin.kind, plugin.load()):
        if parameter.name in type(plugin).model_fields:
            raise Fault(
                f"{plugin.kind}.{parameter.name} is one of flowgp's own keys, so it never reaches "
                "the constructor. Give that option another name."
            )
    if plugin.kind != "flow" and isinstance(instance := build(plugin), nn.Module):
        for name, weight in instance.named_parameters():
            if weight.requires_grad:
                raise Fault(
                    f"{name} is an nn.Parameter, but only a flow's are trained. Make it an "
                    "option, or in a prior one of the hyperparameters."
                )


def _run(name: str, check: Check, plugin: Plugin) -> Finding:
    try:
        with isolated():
            return Finding(name, remark=check(plugin))
    except (Fault, FlowGPError) as fault:
        return Finding(name, str(fault))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(_LIBRARY_FOLDERS)]
        where = f" at {Path(own[-1].filename).name}:{own[-1].lineno}" if own else ""
        return Finding(name, f"The {plugin.kind} raises {type(error).__name__}{where}: {error}")
