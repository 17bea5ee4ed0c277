"""Conformance checks for plugins, for use in a plugin's own tests.

They are [the checks](docs/plugins.md#the-checks) that `flowgp plugins --check` runs.
"""

from typing import Any

from flowgp.checks.suite import require_all
from flowgp.registry import Factory

__all__ = ["check_flow", "check_kernel", "check_prior"]


def check_flow(flow: str | Factory, /, **options: Any) -> None:
    """Check that a flow layer is invertible, has the right log-determinant, and can be trained.

    A layer that is right but weak passes, with a remark on standard error.

    Args:
        flow: The layer's class, an installed plugin's name, or `module:name`.
        **options: Arguments of its constructor, other than `dim`.

    Raises:
        AssertionError: Some checks failed. The message lists them, each with its cause.

    Examples:
        >>> from flowgp.checks import check_flow
        >>> check_flow("iaf", hidden=8)  # passes in silence
    """
    require_all("flow", flow, options)


def check_kernel(kernel: str | Factory, /, **options: Any) -> None:
    """Check that a kernel's profile g(r²) is a positive definite correlation with the right slope.

    Args:
        kernel: The function or class, an installed plugin's name, or `module:name`.
        **options: Its arguments, other than `r2`.

    Raises:
        AssertionError: Some checks failed. The message lists them, each with its cause.

    Examples:
        >>> from flowgp.checks import check_kernel
        >>> def cauchy(r2, height: float = 1.0):
        ...     return height / (1 + r2)
        >>> check_kernel(cauchy)
        >>> check_kernel(cauchy, height=2)
        Traceback (most recent call last):
        AssertionError: kernel=cauchy fails these checks:
          values: g(0) is 2, and must be 1. ...
    """
    require_all("kernel", kernel, options)


def check_prior(prior: str | Factory, /, **options: Any) -> None:
    """Check that a prior's densities integrate to one and have the right gradients.

    Args:
        prior: The prior's class, an installed plugin's name, or `module:name`.
        **options: Arguments of its constructor.

    Raises:
        AssertionError: Some checks failed. The message lists them, each with its cause.

    Examples:
        >>> from flowgp.checks import check_prior
        >>> class Exponential:
        ...     def log_density(self, log_theta):
        ...         return -2 * log_theta.exp()  # lacks the constant log 2
        >>> check_prior(Exponential)
        Traceback (most recent call last):
        AssertionError: prior=Exponential fails these checks:
          normalisation: exp(log_density) integrates to 0.5 over theta, not to 1. ...
    """
    require_all("prior", prior, options)
