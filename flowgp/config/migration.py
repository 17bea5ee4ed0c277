"""Turn what an earlier release stored into what this one would store: the same model.

Only this module knows old formats. Each function gives today's contents back unchanged, so a
migration that is cut short can start again.

Formats 1 (flowgp 0.1.0) and 2 (0.2.0) take the same steps, since 0.2.0 marked a folder as its own
without rewriting the files in it. Each step supplies what a file lacks.
"""

import functools
import json
from typing import TYPE_CHECKING, Any

from flowgp.config import references
from flowgp.config.keys import Tree, assign_all, without
from flowgp.config.passwords import redact

if TYPE_CHECKING:
    import numpy as np

REMOVED = {
    "data.reader_version": "Leave it out. There is one reader.",
    "model.durations": "Leave it out. To fit without a column of durations, name it in data.drop.",
    "train.antithetic": "Leave it out. The draws of a step are independent, which fits as well.",
}
"""The keys that a release had and this one lacks, each with its upgrade step."""

CHECKPOINT = b"format 3"
"""Part of a checkpoint's checksum. One of another format fails it, so its fit starts again."""

_ADDED_TO_MODEL: Tree = {
    "likelihood": "gaussian",
    "positive_class": None,
    "additive": False,
    "noise": "constant",
    "gaps": "fill",
    "calibrate": False,
    "amplitude_prior": "lognormal",
    "noise_prior": "exponential",
    "warp": "none",
    "warp_covariates": False,
    "replicates": False,
    "slopes": False,
    "merge_spellings": False,
}
"""The keys that `model` has gained since 0.1.0, with the values that describe the model before."""
_ADDED_TO_READING: Tree = {"dates": []}
_ADDED_TO_READING |= dict.fromkeys(["date_order", "groups", "exposure", "noise_sd", "summaries"])
_ADDED_TO_DATA: dict[str, Tree] = {
    "table": _ADDED_TO_READING,
    "bace": _ADDED_TO_READING,
    "simulated": {"outcome": None, "outputs": 1},
}
_ALWAYS_STORED = {
    "model": "amplitude scaling noise_rate mean mean_columns process inducing_points threshold "
    "draws predictive_draws",
    "train": "steps max_steps max_time draws lr last_layer schedule precision accelerator devices "
    "checkpoint_seconds restarts chains warmup",
}
"""Keys that every release has stored. They tell a stored config from a hand-written one."""


def config(version: int, stored: Tree) -> Tree:
    """A stored config, with the model that it had and its recipe's training for new keys."""
    if version >= 3:
        return stored
    found = stored | {
        "model": _ADDED_TO_MODEL | stored["model"],
        "train": _training(str(stored.get("recipe"))) | stored["train"],
    }
    if isinstance(data := stored.get("data"), dict) and data.get("name") in _ADDED_TO_DATA:
        found["data"] = _ADDED_TO_DATA[data["name"]] | data
    return without(found, REMOVED)


def config_json(version: int, stored: str) -> str:
    """A trial's `config`, as JSON. Its secrets move to the environment, and leave references.

    Today's is not parsed: that takes seconds in a large sweep.
    """
    if version >= 3:
        return stored
    from flowgp.config.run import takes_references

    found = config(version, json.loads(stored))

    def hide(key: str, text: str) -> str:
        return (
            references.hidden(key, text) if takes_references(key, found["data"]["name"]) else text
        )

    return json.dumps(references.map_text(hide, found), separators=(",", ":"))


def config_file(values: Tree) -> Tree:
    """A `config.yaml`, which has no format number. A partial, hand-written one stays as it is."""
    is_stored = all(
        isinstance(section := values.get(name), dict) and section.keys() >= set(keys.split())
        for name, keys in _ALWAYS_STORED.items()
    )
    return config(1, values) if is_stored else values


@functools.cache
def _training(recipe: str) -> Tree:
    """The recipe's `train` section. A user's own recipe builds on the default."""
    from flowgp.config import recipes  # it validates, which needs `REMOVED`

    built_in = recipe if recipe in recipes.RECIPES else "default"
    return recipes.settings_for(built_in, {}).train.model_dump()


def model_description(version: int, stored: Tree) -> Tree:
    """The JSON part of a model file."""
    if version >= 3:
        return stored
    first = {"reading": {}, "merge_spellings": False}
    encoding = {"conventions": first, "limits": {}, "warps": {}, "indicators": []}
    encoding |= stored["preprocessor"]
    scaling = {key: encoding.get(f"y_{key}") for key in ("center", "scale")}
    found: Tree = {"outcome": scaling | {"warp": None}} | stored
    found["outcome"] = {"strays": 0.0} | found["outcome"]
    found["settings"] = config(version, stored["settings"])
    gone = ["y_center", "y_scale", "conventions.durations", "conventions.reading.reader_version"]
    found["preprocessor"] = without(encoding, gone)
    found["others"] = [model_description(version, other) for other in stored.get("others", [])]
    return found


def model_arrays(version: int, stored: dict[str, "np.ndarray"]) -> dict[str, "np.ndarray"]:
    """The arrays of a model file. A flow's `order` was absent at first, and then `places`.

    A process's `baseline` served only its training. Importances had no share of the own curve.
    """
    import numpy as np

    if version >= 3:
        return stored
    found = {name.replace("family.places", "family.order"): a for name, a in stored.items()}
    found = {name: a for name, a in found.items() if not name.endswith(".process.baseline")}
    for fit in [name.removesuffix("z") for name in found if name.rpartition("/")[2] == "z"]:
        found[f"{fit}gaps"] = np.zeros((0, 2), np.int64)
        if (totals := found.get(f"{fit}importance")) is not None:
            found[f"{fit}importance"] = np.stack([totals, np.full_like(totals, np.nan)])
    if any(name.startswith("family.") for name in found):
        found.setdefault("family.order", np.arange(found["z"].shape[1], dtype=np.int64))
    return found


def manifest(version: int, stored: Tree) -> Tree:
    """An output folder's `run.json`, with the secrets in its command lines masked.

    A removed key that was swept stays in `keys` and in the trials' swept values, where it is only
    a label: nothing else tells those trials' results apart.
    """
    if version >= 3:
        return stored
    search = {"metric": "lpds", "mode": None} | stored["settings"]["search"]
    found = assign_all(stored, {"settings.search": search})
    found["tables"] = {_source_key(key): digest for key, digest in stored.get("tables", {}).items()}
    if "overrides" in stored:
        found["overrides"] = [
            references.masked(o)
            for o in stored["overrides"]
            if o.lstrip("+~").partition("=")[0] not in REMOVED
        ]
    found["extensions"] = [list(map(references.masked, o)) for o in stored.get("extensions", [])]
    if space := stored.get("search"):  # without `repeats`, seeds were searched like settings
        choices = [
            choice
            | {"config": config_json(version, choice["config"]), "links": choice.get("links", {})}
            for choice in space["choices"]
        ]
        found["search"] = {"repeats": [{}], "outputs": []} | space | {"choices": choices}
    return found


def _source_key(stored: str) -> str:
    """A table's `source_key`. It used to leave out the settings that read as 0.1.0 did."""
    if not stored.startswith("{"):
        return stored
    return json.dumps(
        without(_ADDED_TO_READING | json.loads(stored), ["reader_version"]), sort_keys=True
    )


def grids(stored: list[Any]) -> list[Any]:
    """A sweep's `grids.json`, in which the override of a removed key then changes no config.

    Its axis stays, since the grid lists its trials by position. The override moves under `hydra`,
    which is no part of a trial's config.
    """

    def idle(key: str, choices: list[Any], *rest: Any) -> list[Any]:
        if key in REMOVED:
            aside = f"hydra.removed.{key}"
            choices = [[aside, f"++{aside}='{value}'", value, True] for _, _, value, _ in choices]
        return [key, choices, *rest]

    return [[[idle(*axis) for axis in axes], trials] for axes, trials in stored]


def result(stored: Tree, info: Tree) -> Tree:
    """A `result.json`, given its `info.json`. It stays as it is in a folder of any later format.

    0.2.0 rewrote older results to add their MLflow run, so only `info` tells which release fitted.
    Their errors may quote a password.
    """
    error = {"error": redact(stored["error"])} if stored.get("error") else {}
    return {"version": "0.2.0" if "row_noun" in info else "0.1.0"} | stored | error
