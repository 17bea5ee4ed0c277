"""`flowgp score DIR metrics=[...]`: add metrics to finished trials, from their stored models."""

import argparse
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser

from flowgp import registry
from flowgp.cli.arguments import checked
from flowgp.config.hydra_results import ERRORS, explain
from flowgp.config.overrides import unquoted
from flowgp.config.references import masked
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError
from flowgp.launch import rescoring, single
from flowgp.launch.request import THIS_RUN, Request
from flowgp.runs.output_dir import OutputDir
from flowgp.sweep import driver, jobs


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp score",
        description="Add metrics to the finished trials in DIR, from their stored models and "
        "without fitting. They join result.json, results.csv, the report and MLflow.",
        epilog="Example: flowgp score night 'metrics=[study:mae]'",
    )
    parser.add_argument(
        "folder", metavar="DIR", type=Path, help="the output folder (output_dir) of a fit or sweep"
    )
    parser.add_argument(
        "overrides",
        nargs="+",
        metavar="KEY=VALUE",
        help="metrics=[module:function]; also tracking settings, or data.path=FILE, as for resume",
    )
    arguments = parser.parse_args(argv)
    names, request = _parsed(checked(arguments.overrides))
    metrics = {name: registry.load("metric", name) for name in names}  # as their files are now
    with OutputDir.reopen(arguments.folder.expanduser()) as output_dir:
        environment = jobs.environment(output_dir, output_dir.trials)
        failures = rescoring.add(output_dir, metrics, request.tables, environment)
        (driver.refresh if output_dir.is_sweep else single.resume)(output_dir, request)
    if failures:
        raise failures


def _parsed(words: list[str]) -> tuple[list[str], Request]:
    own = [word for word in words if word.lstrip("+").startswith("metrics=")]
    others = [word for word in words if word not in own]
    for word in others:
        if not word.lstrip("+").startswith((*THIS_RUN, "data.path=", "data.test_path=")):
            raise FlowGPError(f"{masked(word)} is refused: it needs new fits. Use flowgp extend.")
    try:
        parsed = OverridesParser.create().parse_overrides(own)
    except ERRORS as error:
        raise explain(error) from None
    values = [unquoted(getattr(each.value(), "list", each.value())) for each in parsed]
    names = [name for value in values for name in validate(RunConfig, {"metrics": value}).metrics]
    if not names:
        raise FlowGPError("Name the metrics to add, as in 'metrics=[study:mae]'.")
    return names, Request.of(others, extends=False)
