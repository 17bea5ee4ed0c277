"""The recipes: named bundles of settings, as plain data.

The estimator applies one with `settings_for`, which needs no Hydra. The command gets the same
values from `flowgp.config.catalog`, which serves them as the group `recipe`.
"""

import inspect
from typing import Any, NamedTuple

from flowgp import registry
from flowgp.config.data import Split
from flowgp.config.fit import FitSettings
from flowgp.config.keys import Tree, assign_all, flatten
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError


class Recipe(NamedTuple):
    """How a recipe differs from the schema's defaults."""

    plugins: dict[str, str]
    """The prior, kernel or flow that it chooses, unless the user chooses one."""
    values: Tree
    """Its settings, by dotted key."""
    by_flow: dict[str, Tree]
    """Further settings, which apply only with the flow of that name."""


RECIPES = {
    "default": Recipe(plugins={}, values={}, by_flow={}),
    # Algorithm 1 of Knaus (2025), with the author's settings where the paper is silent.
    "paper": Recipe(
        plugins={"prior": "triple_gamma"},
        values={
            "flow.layers": 10,
            "model.likelihood": "gaussian",
            "model.additive": False,
            "model.noise": "constant",
            "model.gaps": "fill",
            "model.calibrate": False,
            "model.inducing_points": None,
            "model.amplitude": "tied",
            "model.scaling": "paper",
            "model.amplitude_prior": "lognormal",
            "model.noise_prior": "exponential",
            "model.warp": "none",
            "model.warp_covariates": False,
            "model.replicates": False,
            "model.slopes": False,
            "train.steps": 3000,
            "train.draws": 10,
            "train.lr": 0.001,
            "train.weight_decay": 0.001,
            "train.last_layer": "softplus",
            "train.schedule": "constant",
            "train.anneal_from": 1.0,
            "train.guard": False,
            "train.gradient": "total",
            "train.warm_start": False,
            "train.subsets": False,
            "train.precision": 64,
            "train.pilot_start": False,
            "train.swaps": False,
            "train.clip": None,
        },
        by_flow={"sylvester": {"flow.rank": None, "flow.reflections": 5, "flow.init": "uniform"}},
    ),
}


def values_of(recipe: str, flow: str = "") -> Tree:
    """What the recipe sets, by dotted key, when this flow is chosen."""
    return {"recipe": recipe} | RECIPES[recipe].values | RECIPES[recipe].by_flow.get(flow, {})


def settings_for(recipe: str, values: Tree) -> FitSettings:
    """The recipe's settings, overridden by `values`, whose keys may be dotted.

    The values of `flow`, `kernel` and `prior` are names or classes.
    """
    if recipe not in RECIPES:
        raise FlowGPError(f"recipe={recipe} is not known. The choices are: {', '.join(RECIPES)}.")
    choices = {"flow": FitSettings().flow.name} | RECIPES[recipe].plugins
    for suffix in ("", ".name"):
        choices |= {k: values[k + suffix] for k in registry.KINDS if k + suffix in values}
    tree = {kind: _plugin(kind, choice) for kind, choice in choices.items()}
    rest = flatten({key: value for key, value in values.items() if key not in choices})
    return validate(FitSettings, assign_all(tree, values_of(recipe, tree["flow"]["name"]) | rest))


def overrides_for(settings: FitSettings) -> Tree:
    """The inverse of `settings_for`: the recipe and the fewest overrides that give these settings.

    A plugin whose options differ from its defaults is also named by `KIND.name`.
    """
    recipe = _built_in(settings.recipe)
    plugins = {kind: getattr(settings, kind) for kind in registry.KINDS}
    base, usual = (
        settings_for(recipe, {k: p.name for k, p in plugins.items()}),
        settings_for(recipe, {}),
    )
    for plugin in (getattr(base, kind) for kind, p in plugins.items() if not p.is_own):
        if not registry.fault(plugin.kind, plugin.name):  # an unused plugin need not be installed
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


def split_config(values: Tree) -> tuple[str, Tree]:
    """Split a config file's values, not yet validated, into its recipe and what differs from it."""
    recipe = _built_in(str(values.get("recipe")))
    usual = RunConfig().model_dump() | settings_for(recipe, {}).completed().model_dump()
    usual["data"] = dict(Split())
    rest = {}
    for key, value in values.items():
        if isinstance(value, dict) and isinstance(usual.get(key), dict):
            changed = {k: v for k, v in value.items() if usual[key].get(k, ...) != v}
            if key in registry.KINDS and changed.keys() - {"layers"}:  # options go with the name
                changed |= {k: v for k, v in value.items() if k != "layers"}
            rest[key] = changed
        elif usual.get(key, ...) != value:
            rest[key] = value
    return recipe, rest


def _built_in(recipe: str) -> str:
    """The recipe to compare with. For a user's own recipe file, that is `default`."""
    return recipe if recipe in RECIPES else "default"


def _plugin(kind: str, choice: Any) -> Tree:
    if isinstance(choice, str):
        return {"name": choice}
    if not (inspect.isclass(choice) or inspect.isfunction(choice)):
        raise FlowGPError(
            f"{kind} must be a name or a class, not {choice!r}. "
            f'Give its options as options={{"{kind}.OPTION": value}}.'
        )
    return {"name": choice.__name__, "factory": choice}
