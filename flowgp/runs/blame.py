"""Word the error of a fit that has failed, so that it names the plugin at fault."""

import re
import traceback

from flowgp import registry
from flowgp.config.run import RunConfig
from flowgp.errors import FlowGPError, NumericalError


def described(error: BaseException, config: RunConfig) -> str:
    """The error with its plugin, if the traceback passes through just one, or else with all."""
    if isinstance(error, FlowGPError):
        return with_plugins(str(error), config) if isinstance(error, NumericalError) else str(error)
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    called = {frame.f_code.co_qualname.partition(".")[0] for frame in frames}
    suspects = [setting for setting, name in _plugins(config).items() if name in called]
    text = f"{type(error).__name__}: {error}"
    return f"{suspects[0]} raises {text}" if len(suspects) == 1 else with_plugins(text, config)


def with_plugins(error: str, config: RunConfig) -> str:
    """The error, followed by the config's plugins that are not flowgp's own."""
    plugins = _plugins(config)
    if not plugins or any(setting in error for setting in plugins):
        return error
    return f"{error} (with {', '.join(plugins)})"


def timed_out(seconds: float) -> str:
    return f"Timed out after cluster.timeout={seconds:g} s."


def _plugins(config: RunConfig) -> dict[str, str]:
    """The name of each foreign class or function, by the setting that chooses it."""
    targets = {
        f"{registry.KEYS[kind]}={name}": registry.find(kind, name).value
        for kind, name in sorted(config.plugin_names())
    }
    callbacks = {f"callbacks.{name}": each for name, each in config.callbacks.items() if each}
    targets |= {setting: str(each.get("_target_")) for setting, each in callbacks.items()}
    return {
        setting: re.split("[.:]", target)[-1]
        for setting, target in targets.items()
        if not target.startswith("flowgp.")
    }
