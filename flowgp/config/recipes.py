"""Settings from a recipe and dotted keys, read from Hydra's files but without Hydra."""

import copy
import functools
import inspect
from pathlib import Path
from typing import Any

import yaml

from flowgp import registry
from flowgp.config.data import Split
from flowgp.config.fit import FitSettings
from flowgp.config.keys import Tree, assign_all, flatten
from flowgp.config.run import RunConfig
from flowgp.config.upgrade import upgraded
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError
from flowgp.files import shipped

CONF = shipped("conf")


def names() -> list[str]:
    return sorted(path.stem for path in (CONF / "recipe").glob("*.yaml"))


def compose(recipe: str, values: Tree) -> FitSettings:
    """The recipe's settings under `values`. `flow`, `kernel` and `prior` are names or classes."""
    if recipe not in names():
        raise FlowGPError(f"recipe={recipe} is not known. The choices are: {', '.join(names())}.")
    tree = _read(CONF / "recipe" / f"{recipe}.yaml")
    choices = {
        group.removeprefix("override /"): name
        for entry in tree.pop("defaults", [])
        for group, name in entry.items()
    }
    for suffix in ("", ".name"):
        choices |= {k: values[k + suffix] for k in registry.KINDS if k + suffix in values}
    for kind, choice in choices.items():
        tree[kind] = tree.get(kind, {}) | _plugin(kind, choice)
    flow = tree.get("flow", {}).get("name", FitSettings().flow.name)
    tree = assign_all(tree, flatten(_read(CONF / f"hydra/recipe_flow/{recipe}_{flow}.yaml")))
    rest = flatten({key: value for key, value in values.items() if key not in choices})
    return validate(FitSettings, assign_all(tree, rest))


def departures(settings: FitSettings) -> Tree:
    """The fewest values from which `compose` gives these settings again, the recipe among them.

    A plugin whose options depart from its defaults is also named by `KIND.name`.
    """
    recipe = settings.recipe if settings.recipe in names() else "default"
    plugins = {kind: getattr(settings, kind) for kind in registry.KINDS}
    base, usual = compose(recipe, {k: p.name for k, p in plugins.items()}), compose(recipe, {})
    for plugin in (getattr(base, kind) for kind, p in plugins.items() if not p.is_own):
        if not registry.fault(plugin.kind, plugin.name):  # one that is unused may be missing
            base = base.model_copy(update={plugin.kind: plugin.completed()})
    given = flatten(base.model_dump())
    values = flatten(settings.model_dump(include=set(FitSettings.model_fields) - {"recipe"}))
    changed = {key: value for key, value in values.items() if given.get(key, ...) != value}
    chosen = {"recipe": recipe} if recipe != "default" else {}
    for kind, plugin in plugins.items():
        if any(key.startswith(f"{kind}.") and key != "flow.layers" for key in changed):
            chosen |= {kind: plugin.name, f"{kind}.name": plugin.name}
        elif plugin.name != getattr(usual, kind).name:
            chosen[kind] = plugin.name
    return chosen | changed


def as_overlay(values: Tree) -> tuple[Tree, list[Any]]:
    """A whole config as what departs from its recipe, with a defaults list that gives the rest.

    Every group can then be chosen anew, and a new recipe changes what the old one had set.
    """
    recipe = str(values.get("recipe")) if values.get("recipe") in names() else "default"
    usual = RunConfig().model_dump() | compose(recipe, {}).completed().model_dump()
    usual["data"] = dict(Split())
    rest = {}
    for key, value in upgraded(values).items():
        if isinstance(value, dict) and isinstance(usual.get(key), dict):
            changed = {k: v for k, v in value.items() if usual[key].get(k, ...) != v}
            if key in registry.KINDS and changed.keys() - {"layers"}:  # options go with the name
                changed |= {k: v for k, v in value.items() if k != "layers"}
            rest[key] = changed
        elif usual.get(key, ...) != value:
            rest[key] = value
    *before, experiment, itself = _read(CONF / "flowgp.yaml")["defaults"]
    before = [{"recipe": recipe} if entry == {"recipe": "default"} else entry for entry in before]
    return rest, [*before, itself, experiment]


def _read(path: Path) -> Tree:
    return copy.deepcopy(_parsed(path))


@functools.cache
def _parsed(path: Path) -> Tree:
    return yaml.safe_load(path.read_text(encoding="utf-8")) if path.is_file() else {}


def _plugin(kind: str, choice: Any) -> Tree:
    if isinstance(choice, str):
        return {"name": choice}
    if not (inspect.isclass(choice) or inspect.isfunction(choice)):
        raise FlowGPError(
            f"{kind} must be a name or a class, not {choice!r}. "
            f'Give its options as options={{"{kind}.OPTION": value}}.'
        )
    return {"name": choice.__name__, "factory": choice}
