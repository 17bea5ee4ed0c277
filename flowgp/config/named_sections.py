"""The config sections whose keys and defaults depend on their `name`, such as `flow`."""

from omegaconf import MISSING

from flowgp import registry
from flowgp.config.cluster import SLURM_KEYS, Cluster
from flowgp.config.data import BUILT_IN, Split
from flowgp.config.keys import Tree
from flowgp.config.plugin import PLUGINS, defaults, required
from flowgp.errors import FlowGPError

SECTIONS: dict[str, registry.Kind] = {registry.KEYS[kind]: kind for kind in PLUGINS}
"""The config groups that choose a plugin, each with its kind of plugin."""
NAMED = (*SECTIONS, "cluster")
PORTABLE = {
    "data": set(Split.model_fields),
    "flow": {"layers"},
    "cluster": {k for k in Cluster.model_fields if f"cluster.{k}" not in SLURM_KEYS} - {"address"},
}
"""The keys of a section that mean the same whichever name it has."""


def section(key: str, name: str, with_options: bool = True) -> Tree:
    """The keys and defaults of a section under the choice `key=name`, such as `flow=iaf`.

    A plugin is imported only for its options.
    """
    if key == "cluster":
        return dict(Cluster()) | {"name": name}
    if key == "data" and name in BUILT_IN:
        if claims := registry.installed("dataset").get(name):
            package = registry.package(claims[0])
            raise FlowGPError(f"Both flowgp and {package} give data={name}. Uninstall {package}.")
        fields = BUILT_IN[name].model_fields
        values = {k: MISSING if f.is_required() else f.default for k, f in fields.items()}
        return {"name": name} | values
    kind = SECTIONS[key]
    values = PLUGINS[kind].model_validate({"name": name}).model_dump()
    if not with_options:
        return values
    factory = registry.load(kind, name)
    return values | dict.fromkeys(required(kind, factory), MISSING) | defaults(kind, factory)


def under_name(key: str, values: Tree, name: str) -> Tree:
    """What holds of a file's section under `name`. If it names another, only portable keys do."""
    own = values.get("name", name)
    if own in (name, MISSING) or "${" in str(own):
        return values
    portable = PORTABLE.get(key, set()) & section(key, name, False).keys() - {"name"}
    return {option: value for option, value in values.items() if option in portable}
