"""Settings from a recipe and dotted keys, read from Hydra's files but without Hydra."""

import inspect
from pathlib import Path
from typing import Any

import yaml

from flowgp import registry
from flowgp.config.fit import FitSettings
from flowgp.config.keys import Tree, assign_all, flatten
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError
from flowgp.files import shipped

CONF = shipped("conf")


def compose(recipe: str, values: Tree) -> FitSettings:
    """The recipe's settings under `values`. `flow`, `kernel` and `prior` are names or classes."""
    known = sorted(path.stem for path in (CONF / "recipe").glob("*.yaml"))
    if recipe not in known:
        raise FlowGPError(f"recipe={recipe} is not known. The choices are: {', '.join(known)}.")
    tree = _read(CONF / "recipe" / f"{recipe}.yaml")
    choices = {
        group.removeprefix("override /"): name
        for entry in tree.pop("defaults", [])
        for group, name in entry.items()
    }
    choices |= {kind: values[kind] for kind in registry.KINDS if kind in values}
    for kind, choice in choices.items():
        tree[kind] = tree.get(kind, {}) | _plugin(kind, choice)
    flow = tree.get("flow", {}).get("name", FitSettings().flow.name)
    tree = assign_all(tree, flatten(_read(CONF / f"hydra/recipe_flow/{recipe}_{flow}.yaml")))
    rest = flatten({key: value for key, value in values.items() if key not in choices})
    return validate(FitSettings, assign_all(tree, rest))


def _read(path: Path) -> Tree:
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
