"""Conformance checks for plugins, for use in a plugin's own tests.

Each helper takes a class or an installed plugin's name, then any options of its constructor. It
raises an AssertionError that lists every failed check. A plugin that is right but weak passes, with
a remark on standard error.
"""

from typing import Any

from flowgp.checks.suite import require_all
from flowgp.registry import Factory

__all__ = ["check_flow", "check_kernel", "check_prior"]


def check_flow(flow: str | Factory, /, **options: Any) -> None:
    """Check that a layer is invertible, has the right log-determinant, and can be trained."""
    require_all("flow", flow, options)


def check_kernel(kernel: str | Factory, /, **options: Any) -> None:
    """Check that a profile is a positive definite correlation with the right slope."""
    require_all("kernel", kernel, options)


def check_prior(prior: str | Factory, /, **options: Any) -> None:
    """Check that a prior's densities integrate to one and have the right gradients."""
    require_all("prior", prior, options)
