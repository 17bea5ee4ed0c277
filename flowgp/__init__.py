"""Sparse, fully Bayesian Gaussian-process regression with normalizing flows."""

import importlib
from typing import TYPE_CHECKING, Any

from flowgp.errors import FlowGPError, FlowGPWarning

if TYPE_CHECKING:
    from flowgp.api.sweeps import load_results, run_sweep
    from flowgp.model.estimator import FlowGPClassifier, FlowGPRegressor, load
    from flowgp.model.many import fit_many

__version__ = "0.3.0.dev0"
__all__ = [
    "FlowGPClassifier",
    "FlowGPError",
    "FlowGPRegressor",
    "FlowGPWarning",
    "fit_many",
    "load",
    "load_results",
    "run_sweep",
]


def __getattr__(name: str) -> Any:
    """Import torch only when the estimator is asked for, so that the command starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'flowgp' has no attribute {name!r}")
    homes = {"fit_many": "model.many", "load_results": "api.sweeps", "run_sweep": "api.sweeps"}
    return getattr(importlib.import_module(f"flowgp.{homes.get(name, 'model.estimator')}"), name)
