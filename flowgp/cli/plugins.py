"""`flowgp plugins`: list the flows, kernels and priors, or check one."""

import argparse
import json
import textwrap
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from flowgp import registry
from flowgp.config.plugin import defaults, required
from flowgp.errors import FlowGPError


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp plugins", description="List the flows, kernels and priors, or check one."
    )
    parser.add_argument(
        "--check", metavar="NAME", help="run the conformance checks; flow=NAME also says the kind"
    )
    parser.add_argument(
        "options", nargs="*", metavar="KIND.OPTION=VALUE", help="the options to check it with"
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
    for kind in registry.KINDS:
        for name, claims in registry.installed(kind).items():
            packages = ", ".join(sorted(map(registry.package, claims)))
            lines.append((kind, name, packages, _describe(kind, name)))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line[:-1], widths)) + f"  {line[-1]}".rstrip())


def _describe(kind: registry.Kind, name: str) -> str:
    if fault := registry.fault(kind, name):
        return f"BROKEN: {' '.join(fault.split())}"
    factory = registry.load(kind, name)
    values = dict.fromkeys(required(kind, factory), "???") | defaults(kind, factory)
    return " ".join(
        f"{key}={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}"
        for key, value in values.items()
    )


def _identify(typed: str) -> tuple[registry.Kind, str]:
    wanted, _, name = typed.rpartition("=")
    kinds = [k for k in registry.KINDS if wanted in ("", k) and name in registry.installed(k)]
    if not kinds:
        known = (f"{kind}s: {', '.join(registry.installed(kind))}" for kind in registry.KINDS)
        raise FlowGPError("\n  ".join([f"{typed} is not known. The choices are:", *known]))
    if len(kinds) > 1:
        choices = " or ".join(f"--check {kind}={name}" for kind in kinds)
        raise FlowGPError(f"{name} names more than one plugin. Write {choices}.")
    return kinds[0], name


def _check(kind: registry.Kind, name: str, overrides: list[str]) -> None:
    from flowgp.checks import suite

    plugin = suite.choose(kind, name, _options(kind, overrides))
    print(f"{kind}={name} of the package {registry.package(registry.find(kind, name))}")
    failed = []
    for check, fault in suite.verdicts(plugin):
        print(f"  {'FAILED' if fault else 'ok':6}  {check}", flush=True)
        if fault:
            failed.append(check)
            print(textwrap.indent(textwrap.fill(fault, 88, break_on_hyphens=False), " " * 10))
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
