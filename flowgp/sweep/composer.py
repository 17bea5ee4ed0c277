"""The name under which `flowgp.cli.application` imports `ConfigCache`."""

from flowgp.sweep.config_cache import ConfigCache as Composer

__all__ = ["Composer"]
