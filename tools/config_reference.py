"""Render the config schema as the Markdown page docs/reference/config.md.

A key's description is the docstring under its field. It is read from the source here, because
pydantic's `use_attribute_docstrings` would parse that source at every start of flowgp.
"""

import ast
import inspect
import itertools
import json
from collections.abc import Iterable
from typing import Any

from pydantic import TypeAdapter

from flowgp import registry
from flowgp.config import data, recipes
from flowgp.config.cluster import Cluster, Slurm
from flowgp.config.fit import Model, Train
from flowgp.config.keys import lookup
from flowgp.config.plugin import Flow, Generated, Plugin
from flowgp.config.run import RunConfig
from flowgp.config.search import Search
from flowgp.config.section import Section
from flowgp.config.tracking import Tracking

INTRODUCTION = """# Config keys

<!-- Generated from the schema in flowgp/config by `python -m tools.reference`. -->

Set a key with `key=value` on [the command line](../configuration.md), or through
[`options`](../python.md) in Python. The column "Paper" has the value under `recipe=paper`, where
that differs from the default. [Concepts](../concepts.md) explains θ, the
[ELBO](../concepts.md#elbo), the [KL](../concepts.md#kl-divergence) and the
[LPDS](../concepts.md#lpds)."""

GUIDES = {
    "top": "See [the model and its fit](../method.md), [metrics](../plugins.md#metrics) and "
    "[callbacks](../python.md#callbacks). `experiment=NAME` adds a "
    "[ready-made sweep](../sweeps.md#experiments).",
    "plugins": "Each argument of a [plugin](../plugins.md)'s constructor is a key, as in "
    "`prior.a=0.2`. [The built-in plugins](plugins.md) says what these mean, and "
    "`flowgp plugins` lists all that are installed.",
    "model": "See [the model](../method.md#model), [outcomes](../outcomes.md), "
    "[preprocessing](../data.md#preprocessing), [real tables](../real-tables.md), "
    "[inducing points](../method.md#inducing-points) and [relevance](../method.md#relevance).",
    "train": "See [recipes](../method.md#recipes), [larger tables](../method.md#larger-tables), "
    "[the pilot](../real-tables.md#the-pilot), [swaps](../method.md#interchangeable-covariates), "
    "[the evidence](../method.md#evidence-and-kl) and [GPUs](../clusters.md#gpus).",
    "data": "`data=NAME` chooses the data set, and with it the keys. See [Data](../data.md), and "
    "[Plugins](../plugins.md#data-sets) for a simulation of your own.",
    "cluster": "See [Sweeps](../sweeps.md) and [Clusters](../clusters.md).",
    "tracking": "See [Comparing runs](../comparing.md#the-mlflow-ui).",
    "search": "See [Search](../sweeps.md#search), [the scores](../comparing.md#outcomes) and "
    "[which way they rank](../comparing.md#ranking-by-another-metric).",
}
DATA: dict[str, type[Section]] = {
    **{f"data={name}": section for name, section in data.BUILT_IN.items()},
    "data=module:name": Generated,
    "Splits": data.Split,
    "Test file": data.File,
    "Reading": data.Reading,
}
_TYPES = {"boolean": "`true`, `false`", "null": "`null`", "string": "text", "array": "list"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def page() -> str:
    """The text of docs/reference/config.md."""
    sections = "model", "train", "cluster", "tracking", "search"
    top = [key for key in RunConfig.model_fields if key not in sections]
    general = [key for key in Cluster.model_fields if key not in Slurm.model_fields]
    parts = [INTRODUCTION, "## Top level", GUIDES["top"], _keys("", RunConfig, top)]
    parts += ["## prior, kernel and flow", GUIDES["plugins"], _plugins()]
    parts += [_keys("flow.", Flow, ["layers"])]
    parts += [*_section("model", Model), *_section("train", Train), "## data", GUIDES["data"]]
    for title, section in DATA.items():
        own = [k for k in inspect.get_annotations(section) if k not in ("name", "kind")]
        parts += [f"### {title}", str(section.__doc__), _keys("data.", section, own)]
    parts += _section("cluster", Cluster, general)
    parts += ["### cluster=slurm", str(Slurm.__doc__), _keys("cluster.", Slurm, Slurm.model_fields)]
    parts += [*_section("tracking", Tracking), *_section("search", Search)]
    return "\n\n".join(parts) + "\n"


def description(section: type[Section], key: str) -> str:
    """The field's `description` as a sentence if it has one, or else its docstring on one line."""
    if text := section.model_fields[key].description:
        return f"{text[0].upper()}{text[1:]}."
    owner = next(base for base in section.__mro__ if key in inspect.get_annotations(base))
    definition: Any = ast.parse(inspect.getsource(owner)).body[0]
    for pair in itertools.pairwise(definition.body):
        match pair:
            case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))) if name == key:
                return " ".join(text.split())
    raise ValueError(f"{owner.__name__}.{key} needs a docstring.")


def _section(name: str, section: type[Section], keys: Iterable[str] = ()) -> list[str]:
    table = _keys(f"{name}.", section, keys or section.model_fields)
    return [f"## {name}", f"{section.__doc__} {GUIDES[name]}", table]


def _keys(prefix: str, section: type[Section], keys: Iterable[str]) -> str:
    paper, rows = recipes.settings_for("paper", {}).model_dump(), []
    for key in keys:
        field, name = section.model_fields[key], prefix + key
        default = "required" if field.is_required() else _code(field.default)
        in_paper = _code(lookup(paper, name)) if name.partition(".")[0] in paper else default
        differs = in_paper if in_paper != default else ""
        rows.append(
            [f"`{name}`", default, differs, _values(section, key), description(section, key)]
        )
    return _table(["Key", "Default", "Paper", "Values", "Meaning"], rows)


def _plugins() -> str:
    """The table of flowgp's own plugins that have options."""
    rows = []
    for kind in registry.KINDS:
        for name in _built_in(kind):
            usual, paper = (
                getattr(recipes.settings_for(recipe, {kind: name}), kind).completed().options()
                for recipe in ("default", "paper")
            )
            differs = {key: value for key, value in paper.items() if value != usual[key]}
            if usual:
                rows.append([f"`{kind}={name}`", _options(kind, usual), _options(kind, differs)])
    return _table(["Choice", "Options with their defaults", "Paper"], rows)


def _options(kind: str, options: dict[str, Any]) -> str:
    return ", ".join(_code(value, f"{kind}.{key}=") for key, value in options.items())


def _built_in(kind: registry.Kind) -> list[str]:
    installed = registry.installed(kind).items()
    return [name for name, entries in installed if "flowgp" in map(registry.package, entries)]


def _values(section: type[Section], key: str) -> str:
    """What the key accepts."""
    field = section.model_fields[key]
    if key == "recipe":
        return ", ".join(map(_code, recipes.RECIPES))
    if key == "data" or isinstance(field.default, Plugin):
        names = data.BUILT_IN if key == "data" else _built_in(field.default.kind)
        return ", ".join([*map(_code, names), "a plugin"])
    return _accepted(TypeAdapter(field.rebuild_annotation()).json_schema())


def _accepted(schema: dict[str, Any]) -> str:
    """A JSON schema in words."""
    if "anyOf" in schema:
        return ", ".join(map(_accepted, schema["anyOf"]))
    if choices := [schema["const"]] if "const" in schema else schema.get("enum"):
        return ", ".join(map(_code, choices))
    kind = "mapping" if schema["type"] == "object" else _TYPES.get(schema["type"], schema["type"])
    bounds = (f"{sign} {schema[bound]}" for bound, sign in _BOUNDS.items() if bound in schema)
    return f"{kind} {' and '.join(bounds)}".strip().replace(str(2**32), "2³²")


def _code(value: Any, prefix: str = "") -> str:
    """A value as one types it in an override. A group stands for the name of its choice."""
    value = getattr(value, "name", value)
    return f"`{prefix}{value if isinstance(value, str) else json.dumps(value)}`"


def _table(header: list[str], rows: list[list[str]]) -> str:
    """A Markdown table, without the columns that are empty."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    head, *body = (f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
    return "\n".join([head, "|---" * len(columns) + "|", *body])
