"""Instantiate callbacks from their configs, whose `_target_` may be in the user's own module."""

from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

from flowgp import user_code
from flowgp.config.references import map_text, revealed
from flowgp.errors import FlowGPError


def build(configs: dict[str, Any], key: str = "callbacks") -> list[Any]:
    """An instance for each config that is not null."""
    from hydra.utils import instantiate

    built = []
    for name, config in configs.items():
        if config is None:
            continue
        if "_target_" not in config:
            raise FlowGPError(f"{key}.{name} needs a _target_, such as module.Class.")
        config = revealed(config)
        try:
            for module in sorted(set(modules(config))):
                if user_code.is_own(module):
                    user_code.load(module)
            built.append(instantiate(map_text(_for_hydra, config), _convert_="all"))
        except (Exception, SystemExit) as error:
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


def _for_hydra(key: str, text: str) -> Any:
    """A `_target_` as `module.name`, and text with `${` in a form that is not interpolated.

    An escape would not do: `instantiate` resolves its config more than once.
    """
    if key.endswith("_target_"):
        return text.replace(":", ".")
    return {"_target_": "urllib.parse.unquote", "string": quote(text)} if "${" in text else text
