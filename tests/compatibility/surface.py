"""List flowgp's public names, one a line, for the record that each release keeps.

    python tests/compatibility/surface.py > tests/released/surface-VERSION.txt

It describes the flowgp that Python imports, which must be a checkout, and runs on every release.
"""

import argparse
import contextlib
import inspect
import io
import json
import re
import shutil
import tempfile
import tomllib
import typing
from pathlib import Path
from unittest import mock

import pydantic

import flowgp
import flowgp.checks
from flowgp import registry
from flowgp.cli.main import COMMANDS, main
from flowgp.config.run import RunConfig

ROOT = Path(flowgp.__file__).parents[1]
RELEASED = Path(__file__).resolve().parents[1] / "released"
FIT = "data=simulated data.n=15 data.d=2 data.n_test=5 model.mean=linear train.steps=2"


def surface():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return {*python_names(), *flags(), *config(), *entry_points(), *deploy(), *files()}


def python_names():
    """Each argument has its position, unless it is only a keyword, and its default."""
    for module in (flowgp, flowgp.checks):
        for name in module.__all__:
            member, name = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(member):
                yield from _signature(name, member)
            elif issubclass(member, BaseException):
                bases = (base for base in member.__mro__ if base.__module__ == "builtins")
                yield f"python {name} is a {next(bases).__name__}"
            else:
                yield from _signature(name, member)
                for method, function in inspect.getmembers(member, inspect.isfunction):
                    if function.__module__.startswith("flowgp") and not method.startswith("_"):
                        yield from _signature(f"{name}.{method}", function)


def _signature(name, function):
    required = []
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(parameters, 1):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"python {name} takes {parameter.kind.description} arguments"
        elif parameter.default is parameter.empty:
            required.append(parameter.name)
        else:
            kind = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"argument {position}"
            yield f"python {name} {kind} {parameter.name}={parameter.default!r}"
    yield f"python {name}({', '.join(required)})"


def flags():
    for command in COMMANDS:
        with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as shown:
            _run(command, "--help")
        actions = shown.call_args.args[0]._actions
        required = [action.metavar or action.dest for action in actions if _is_required(action)]
        yield " ".join(["command", command, *required])
        for action in actions:
            yield from (f"command {command} {flag}" for flag in action.option_strings)


def _is_required(action):
    return action.required and action.nargs not in ("*", "?")


def config():
    """The schema's keys with their fixed choices, each group's choices, and plugins' options."""
    yield from _keys("", RunConfig)
    groups = _run("--help").partition("== Groups")[2].partition("== Config")[0]
    for group, choices in re.findall(r"^(\w+): (.*)", groups, re.MULTILINE):
        for choice in choices.split(", "):
            yield f"config {group}={choice}"
            if group in ("flow", "kernel", "prior"):
                options = inspect.signature(registry.load(group, choice)).parameters
                yield from (f"config {group}={choice} {group}.{o}" for o in options if o != "dim")


def _keys(key, annotation):
    if typing.get_origin(annotation) is typing.Literal:
        yield from (f"config {key}={value}" for value in typing.get_args(annotation))
    elif inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        fields = {
            name: field for name, field in annotation.model_fields.items() if not field.exclude
        }
        if key == "data":  # each data set has keys of its own
            if not isinstance(name := fields.pop("name").default, str):
                return
            key = f"data={name} data"
        for name, field in fields.items():
            inner = f"{key}.{name}".lstrip(".")
            yield f"config {inner}"
            yield from _keys(inner, field.annotation)
    else:
        for member in typing.get_args(annotation):
            yield from _keys(key, member)


def entry_points():
    for path in (ROOT / "pyproject.toml", *ROOT.glob("plugins/*/pyproject.toml")):
        project = tomllib.loads(path.read_text())["project"]
        groups = project.get("entry-points", {}) | {"console_scripts": project.get("scripts", {})}
        for group, entries in groups.items():
            yield from (f"entry-point {group} {name} = {value}" for name, value in entries.items())
        yield from (f"extra {name}" for name in project.get("optional-dependencies", ()))


def deploy():
    """The files, and the environment variables that they take."""
    for path in filter(Path.is_file, ROOT.glob("deploy/[!.]*")):
        yield f"deploy {path.name}"
        variables = re.findall(r"\$\{([A-Z_]+):[-?]", path.read_text())
        yield from (f"deploy variable {name}" for name in variables)


def files():
    """What a fit and a sweep write, with its columns or keys, and what a fitted model holds."""
    _run(*FIT.split(), "tracking.enabled=false", "output_dir=fit")
    Path("new.csv").write_text("x1,x2\n0.5,1.5\n1.5,0.5\n")
    _run("predict", "fit/model.flowgp", "new.csv", "--output", "predicted.csv")
    shutil.copytree(RELEASED / "sweep-1", "sweep", ignore=shutil.ignore_patterns("results.csv"))
    shutil.copytree("sweep/trials/0", "sweep/trials/1", dirs_exist_ok=True)
    _run("resume", "sweep")  # with no trial left, it needs no Ray to write the sweep's files
    for path in filter(Path.is_file, [*Path().glob("*/[!.]*"), Path("predicted.csv")]):
        yield f"file {path}"
        if path.suffix == ".csv":
            yield from (f"file {path} {name}" for name in path.read_text().split()[0].split(","))
        elif path.name in ("result.json", "info.json"):
            yield from (f"file {path} {name}" for name in json.loads(path.read_text()))
    model = flowgp.load("fit/model.flowgp")
    yield from (f"fitted {name}" for name in vars(model) if name.endswith("_"))
    yield from (f"fitted summary_ {name}" for name in model.summary_)


def _run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            code = main(list(arguments))
        except SystemExit as exit:
            code = exit.code
    assert not code, arguments
    return out.getvalue()


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
