"""The reference page of the Python interface, from the public docstrings."""

import inspect
import textwrap
from collections.abc import Iterator
from typing import Any

import flowgp
from flowgp import checks
from flowgp.model.base import Estimator
from tools import docstrings

INTRODUCTION = """\
<!-- Generated from the public docstrings by `python -m tools.reference`. -->

These are all the public names of `flowgp` and `flowgp.checks`. [Python](../python.md) is the guide
to them. The example of a method continues that of its class."""
SHARED = """\
The examples continue that of `FlowGPRegressor`. Both estimators also inherit scikit-learn's
`get_params` and its metadata routing, such as `set_fit_request`."""
WIDTH = 80


def page() -> str:
    blocks = ["# Python reference", INTRODUCTION]
    estimators = [flowgp.FlowGPRegressor, flowgp.FlowGPClassifier]
    for estimator in estimators:
        blocks += _entry(2, estimator.__name__, estimator)
        for name, method in methods(estimator).items():
            blocks += _entry(3, f"{estimator.__name__}.{name}", method)
    blocks += ["## Methods of both estimators", SHARED]
    for name, method in methods(Estimator).items():
        blocks += _entry(3, name, method)
    others = [value for value in exported(flowgp).values() if value not in estimators]
    for value in sorted(others, key=_source_order):
        blocks += _entry(2, value.__name__, value)
    blocks += ["## `flowgp.checks`", docstrings.description(checks)]
    for name, function in exported(checks).items():
        blocks += _entry(3, name, function)
    return "\n\n".join(filter(None, blocks)) + "\n"


def exported(module: Any) -> dict[str, Any]:
    return {name: getattr(module, name) for name in module.__all__}


def methods(cls: type) -> dict[str, Any]:
    """The public methods that this class itself defines, in their order in the source."""
    return {
        name: value
        for name, value in vars(cls).items()
        if inspect.isfunction(value) and not name.startswith("_")
    }


def arguments(documented: Any) -> list[inspect.Parameter]:
    """The arguments without `self` and without annotations, which name internal types."""
    if inspect.isclass(documented) and issubclass(documented, Exception):
        return []
    found = inspect.signature(documented).parameters.values()
    return [p.replace(annotation=p.empty) for p in found if p.name != "self"]


def _source_order(value: Any) -> tuple[bool, bool, int]:
    """Functions before classes, `load` before sweeps, and else as in the source."""
    return inspect.isclass(value), value is not flowgp.load, inspect.getsourcelines(value)[1]


def _entry(level: int, name: str, documented: Any) -> Iterator[str]:
    yield f"{'#' * level} `{name}`"
    yield f"```python\n{_signature(documented)}\n```"
    yield from docstrings.render(documented)


def _signature(documented: Any) -> str:
    name = documented.__name__
    if inspect.isclass(documented) and issubclass(documented, Exception):
        return f"class {name}({documented.__bases__[0].__name__})"
    listed = str(inspect.Signature(arguments(documented)))[1:-1].replace("'", '"')
    if len(line := f"{name}({listed})") <= WIDTH:
        return line
    lines = textwrap.wrap(listed, WIDTH, initial_indent="    ", subsequent_indent="    ")
    return "\n".join([f"{name}(", *lines, ")"])
