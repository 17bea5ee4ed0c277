"""Instantiate callbacks from their configs, whose `_target_` may be in the user's own module."""

from collections.abc import Iterator
from typing import Any

from flowgp import user_code
from flowgp.config.references import revealed
from flowgp.errors import FlowGPError


def build(configs: dict[str, Any], key: str = "callbacks") -> list[Any]:
    """An instance for each config that is not null."""
    from hydra.utils import instantiate

    from flowgp.config.hydra_results import literal

    built = []
    for name, config in configs.items():
        if config is None:
            continue
        if "_target_" not in config:
            raise FlowGPError(f"{key}.{name} needs a _target_, such as module.Class.")
        config = literal(revealed(config))
        try:
            for module in sorted(set(modules(config))):
                if user_code.is_own(module):
                    user_code.load(module)
            built.append(instantiate(_dotted(config), _convert_="all"))
        except Exception as error:
            cause: BaseException = error
            while cause.__cause__:
                cause = cause.__cause__
            reason = f"{type(cause).__name__}: {cause}"
            raise FlowGPError(f"Cannot build {key}.{name}: {reason}") from error
    return built


def modules(config: Any) -> Iterator[str]:
    """The dotted prefixes of each `_target_` in this config: any of them may be its module."""
    if isinstance(config, dict) and isinstance(target := config.get("_target_"), str):
        parts = target.replace(":", ".").split(".")
        yield from (".".join(parts[:k]) for k in range(1, len(parts)))
    if isinstance(config, dict | list):
        for inner in config.values() if isinstance(config, dict) else config:
            yield from modules(inner)


def _dotted(config: Any, key: str = "") -> Any:
    """The config with each `_target_` changed from `module:name` to Hydra's `module.name`."""
    if isinstance(config, dict):
        return {name: _dotted(value, name) for name, value in config.items()}
    if isinstance(config, list):
        return [_dotted(value) for value in config]
    return config.replace(":", ".") if key == "_target_" else config
