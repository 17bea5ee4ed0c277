"""Sparse, fully Bayesian Gaussian-process regression with normalizing flows."""

from typing import TYPE_CHECKING, Any

from flowgp.errors import FlowGPError, FlowGPWarning

if TYPE_CHECKING:
    from flowgp.model.estimator import FlowGPRegressor, load

__version__ = "0.1.0"
__all__ = ["FlowGPError", "FlowGPRegressor", "FlowGPWarning", "load"]


def __getattr__(name: str) -> Any:
    """Import torch only when the estimator is asked for, so that the command starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'flowgp' has no attribute {name!r}")
    from flowgp.model import estimator

    return getattr(estimator, name)
