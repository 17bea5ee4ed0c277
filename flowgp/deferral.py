"""Lazy imports: defer three slow imports of Lightning's until something uses them.

Lightning imports `torch._dynamo` for an `isinstance` and, like torch's optimizers, to exclude some
functions from compilation. torchmetrics, which Lightning needs, imports pyplot for its plots, and
`scipy.signal` to give another package a name that SciPy has dropped. Together they take two
seconds, and a fit uses none of them.

Only these importers get a stand-in, and only while nobody has imported the module itself. No
stand-in enters `sys.modules`, so a callback or a plugin that imports one of them gets the real
module. `install` replaces `__import__`, so only flowgp's own processes may call it.
"""

import builtins
import functools
import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

DYNAMO, PLOT, SIGNAL = "torch._dynamo", "torchmetrics.utilities.plot", "scipy.signal"
_python_import = builtins.__import__


def install() -> None:
    builtins.__import__ = _import


def _import(
    name: str,
    globals: Mapping[str, Any] | None = None,
    locals: Mapping[str, Any] | None = None,
    fromlist: Sequence[str] | None = (),
    level: int = 0,
) -> Any:
    if name in _STAND_INS and name not in sys.modules and globals and not level:
        for importers, stand_in in _STAND_INS[name].items():
            asks = f"{globals.get('__name__')}.".startswith(importers)
            if asks and set(fromlist or [name.partition(".")[2]]) <= vars(stand_in).keys():
                return stand_in
    return _python_import(name, globals, locals, fromlist or (), level)


def _on_call(module: str, name: str) -> Callable[..., Any]:
    return lambda *args, **kwargs: getattr(importlib.import_module(module), name)(*args, **kwargs)


class _OnceCompiled(type):
    def __instancecheck__(cls, instance: object) -> bool:
        return DYNAMO in sys.modules and isinstance(instance, sys.modules[DYNAMO].OptimizedModule)


class _OptimizedModule(metaclass=_OnceCompiled):
    """For `isinstance`: nothing is a compiled module until `torch._dynamo` is imported."""


class _Dynamo:
    """Stands in for `torch._dynamo`. Until that is imported, no compilation needs disabling."""

    def graph_break(self) -> None: ...

    def disable(self, function: Any = None, *options: Any, **named: Any) -> Any:
        hidden = functools.cache(lambda: self.__getattr__("disable")(function, *options, **named))
        if not str(getattr(function, "__module__", "")).startswith(("lightning.", "torch.optim.")):
            return hidden()

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return (hidden() if DYNAMO in sys.modules else function)(*args, **kwargs)

        return call

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module(DYNAMO), name)


class _Torch(SimpleNamespace):
    """What `import torch._dynamo` binds to the name `torch`."""

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.modules["torch"], name)


_ANNOTATIONS = dict.fromkeys(["_AX_TYPE", "_CMAP_TYPE", "_PLOT_OUT_TYPE"], object)
_PLOTS = ["plot_confusion_matrix", "plot_curve", "plot_single_or_multi_val"]
_STAND_INS: dict[str, dict[str | tuple[str, ...], object]] = {
    DYNAMO: {
        "lightning.": SimpleNamespace(OptimizedModule=_OptimizedModule),
        ("torch._compile.", "torch.compiler.", "torch.optim.optimizer."): _Torch(_dynamo=_Dynamo()),
    },
    PLOT: {
        "torchmetrics.": SimpleNamespace(
            **_ANNOTATIONS, **{name: _on_call(PLOT, name) for name in _PLOTS}
        )
    },
    SIGNAL: {"torchmetrics.": SimpleNamespace(signal=SimpleNamespace(hamming=None))},
}
"""The stand-ins, by deferred module and then by the prefix of the importer's name."""
