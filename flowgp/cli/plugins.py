"""`flowgp plugins`: list the installed plugins, or check one."""

import argparse
import inspect
import json
import textwrap
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from flowgp import registry
from flowgp.config.plugin import PLUGINS, defaults, required
from flowgp.errors import FlowGPError
from flowgp.text_table import align


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp plugins",
        description="List the installed plugins (flows, kernels, priors, data sets and metrics) "
        "with their packages and default options, or run the conformance checks on one.",
        epilog="Example: flowgp plugins --check iaf flow.hidden=8",
    )
    parser.add_argument(
        "--check",
        metavar="NAME",
        help="check a flow, kernel or prior: an installed one, such as iaf, or your own, such as "
        "myflow:Shift. If its kind is ambiguous, write flow=NAME, kernel=NAME or prior=NAME",
    )
    parser.add_argument(
        "options",
        nargs="*",
        metavar="KIND.OPTION=VALUE",
        help="options for the plugin that --check names, such as flow.hidden=8",
    )
    arguments = parser.parse_intermixed_args(argv)
    if arguments.check is not None:
        _check(*_identify(arguments.check), arguments.options)
    elif arguments.options:
        parser.error("to check a plugin, write --check NAME")
    else:
        _list()


def _list() -> None:
    lines = [("kind", "name", "package", "options")]
    for kind in registry.KEYS:
        for name, claims in registry.installed(kind).items():
            packages = ", ".join(sorted(map(registry.package, claims)))
            lines.append((kind, name, packages, _describe(kind, name)))
    print("\n".join(align(zip(*lines, strict=True))))


def _describe(kind: registry.Kind, name: str) -> str:
    if fault := registry.fault(kind, name):
        return f"BROKEN: {' '.join(fault.split())}"
    if kind not in PLUGINS:
        return ""
    factory = registry.load(kind, name)
    values = dict.fromkeys(required(kind, factory), "???") | defaults(kind, factory)
    return " ".join(
        f"{key}={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}"
        for key, value in values.items()
    )


def _identify(typed: str) -> tuple[registry.Kind, str]:
    wanted, _, name = typed.rpartition("=")
    kinds = [kind for kind, key in registry.KEYS.items() if wanted in ("", kind, key)]
    if not registry.is_reference(name):
        kinds = [kind for kind in kinds if name in registry.installed(kind)]
    elif not wanted:
        kinds = [_kind_of(name)]
    if not kinds:
        known = (f"{kind}s: {', '.join(registry.installed(kind))}" for kind in registry.KINDS)
        lines = [f"{typed} is not known. The choices are:", *known, registry.OWN_CODE]
        raise FlowGPError("\n  ".join(lines))
    if len(kinds) > 1:
        choices = " or ".join(f"--check {kind}={name}" for kind in kinds)
        raise FlowGPError(f"{name} names more than one plugin. Write {choices}.")
    if (kind := kinds[0]) not in registry.KINDS:
        raise FlowGPError(
            f"--check takes a flow, a kernel or a prior. A {kind} is checked by any fit, such as: "
            f"flowgp {registry.KEYS[kind]}={name} train.steps=20"
        )
    return kind, name


def _kind_of(reference: str) -> registry.Kind:
    """Guess a `module:name`'s kind of plugin from its signature. The output shows the guess."""
    from torch import nn

    factory = registry.load("flow", reference)
    arguments = list(inspect.signature(factory).parameters.values())
    needed = [
        p.name for p in arguments if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
    ]
    if hasattr(factory, "log_density"):
        return "prior"
    if inspect.isclass(factory):
        takes_dim = bool(needed) or any(p.name == "dim" for p in arguments)
        return "flow" if issubclass(factory, nn.Module) and takes_dim else "kernel"
    return "dataset" if "seed" in needed else "metric" if len(needed) >= 3 else "kernel"


def _check(kind: registry.Kind, name: str, overrides: list[str]) -> None:
    from flowgp.checks import suite

    plugin = suite.choose(kind, name, _options(kind, overrides))
    package = f" of the package {registry.package(registry.find(kind, name))}"
    print(f"{kind}={name}{'' if plugin.is_own else package}")
    failed = []
    for check, fault, remark in suite.findings(plugin):
        print(f"  {'FAILED' if fault else 'remark' if remark else 'ok':6}  {check}", flush=True)
        if fault:
            failed.append(check)
        if said := fault or remark:
            print(textwrap.indent(textwrap.fill(said, 88, break_on_hyphens=False), " " * 10))
    if failed:
        raise FlowGPError(f"{kind}={name} fails these checks: {', '.join(failed)}.")


def _options(kind: registry.Kind, overrides: list[str]) -> Any:
    options = OmegaConf.create()
    for line in overrides:
        refusal = FlowGPError(f"'{line}' is not of the form {kind}.OPTION=VALUE.")
        if not (line.startswith(f"{kind}.") and "=" in line):
            raise refusal
        try:
            options.merge_with_dotlist([line.removeprefix(f"{kind}.")])
        except (OmegaConfBaseException, YAMLError):
            raise refusal from None
    return OmegaConf.to_container(options)
