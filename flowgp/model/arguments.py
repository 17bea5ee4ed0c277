"""Convert an estimator's constructor arguments to a fit's settings, and back."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from flowgp import registry
from flowgp.config.data import KNOWN_KEYS, VALUE_KEYS, Reading
from flowgp.config.fit import FitSettings
from flowgp.config.keys import flatten
from flowgp.config.recipes import overrides_for, settings_for
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError, warn

Seed = int | np.random.RandomState | None
PluginChoice = str | registry.Factory | None

_KEYS = {
    "prior": "prior",
    "kernel": "kernel",
    "flow": "flow",
    "method": "method",
    "steps": "train.steps",
    "draws": "train.draws",
    "likelihood": "model.likelihood",
    "additive": "model.additive",
    "noise": "model.noise",
    "mean": "model.mean",
    "process": "model.process",
    "warp": "model.warp",
    "inducing_points": "model.inducing_points",
}
_READING_KEYS = (*VALUE_KEYS, *KNOWN_KEYS)


def to_settings(arguments: dict[str, Any]) -> tuple[FitSettings, Reading]:
    """The validated settings, and the `data.` options that say how values are parsed."""
    chosen = {
        key: arguments[name] for name, key in _KEYS.items() if arguments.get(name) is not None
    }
    reading, options = _reading(_valid_options(chosen, arguments["options"] or {}))
    seeded = {"seed": seed(arguments["random_state"])}
    settings = settings_for(arguments["recipe"], chosen | seeded | options)
    if settings.is_baseline:
        raise FlowGPError(f"method={settings.method} is for the command. Here, fit it yourself.")
    return settings, reading


def from_settings(
    settings: FitSettings, reading: Reading, names: set[str]
) -> tuple[dict[str, Any], set[str]]:
    """The constructor arguments `names` that give these settings, and which the recipe implies."""
    keys = {name: key for name, key in _KEYS.items() if name in names}
    values, options = flatten(settings.model_dump()), overrides_for(settings)
    arguments = {name: values.get(key) for name, key in keys.items()}
    for kind in registry.KINDS:
        plugin = getattr(settings, kind)
        arguments[kind] = plugin.factory or plugin.name
        if plugin.factory and f"{kind}.name" in options:
            options[f"{kind}.name"] = plugin.factory.__name__
    from_recipe = {name for name, key in keys.items() if key not in options}
    taken = {key for name, key in keys.items() if arguments[name] is not None}
    options = {key: value for key, value in options.items() if key not in {*taken, "seed"}}
    recipe = options.pop("recipe", "default")
    options |= {f"data.{key}": value for key in _READING_KEYS if (value := getattr(reading, key))}
    return arguments | {
        "recipe": recipe,
        "random_state": settings.seed,
        "options": options,
    }, from_recipe


def seed(random_state: Seed) -> int:
    """An integer seed from any of scikit-learn's forms of `random_state`."""
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31))


def _valid_options(arguments: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Reconcile `options` with the named arguments, and warn where they conflict.

    A loaded model's options have `KIND.name`, which ties a plugin's options to that plugin. They
    are dropped when an argument chooses another.
    """
    options = flatten(options)
    for kind in registry.KINDS:
        name = options.get(f"{kind}.name")
        if name and kind in arguments:
            del options[f"{kind}.name"]
            if name != getattr(arguments[kind], "__name__", arguments[kind]):
                own = [
                    key for key in options if key.startswith(f"{kind}.") and key != "flow.layers"
                ]
                options = {key: value for key, value in options.items() if key not in own}
                warn(f"Left out the options of {kind}={name}, since another {kind} is now chosen.")
    options = {k: v for k, v in options.items() if v is not None or k not in arguments}
    for key in sorted(options.keys() & arguments.keys()):
        if options[key] != arguments[key]:
            warn(f"options sets {key}={options[key]}, which overrides {arguments[key]}.")
    return options


def _reading(options: dict[str, Any]) -> tuple[Reading, dict[str, Any]]:
    """Split the options into the `data.` ones, which say how values are parsed, and the others."""
    data = {k.removeprefix("data."): v for k, v in options.items() if k.startswith("data.")}
    for key in sorted(data.keys() - set(_READING_KEYS)):
        known = ", ".join(f"data.{known}" for known in _READING_KEYS)
        advice = " Name the units with fit(X, y, groups=...)." * (key == "groups")
        raise FlowGPError(f"options cannot set data.{key}, but only {known}.{advice}")
    others = {key: value for key, value in options.items() if not key.startswith("data.")}
    return validate(Reading, data), others
