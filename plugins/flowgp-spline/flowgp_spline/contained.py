"""Import zuko, and undo the monkey patches that it applies to torch.

zuko switches off the argument checks of `torch.distributions` and adds to its classes. A Ray worker
runs many trials, so one trial's import would change all later ones.
"""

import importlib
import sys
from types import ModuleType

from torch.distributions import Distribution, Transform
from torch.distributions.transforms import _InverseTransform

_PATCHED = [
    (Distribution, "_validate_args"),
    (Distribution, "arg_constraints"),
    (Transform, "call_and_ladj"),
]


def import_zuko() -> ModuleType:
    """Import a private copy of zuko. A later `import zuko` loads it anew, with its patches.

    The copy's classes cannot be pickled: use them within a call, and keep no instance.
    """
    if "zuko" in sys.modules:
        return sys.modules["zuko"]
    before = {cls: dict(vars(cls)) for cls, _ in _PATCHED}
    inverse_name = _InverseTransform.__name__
    try:
        return importlib.import_module("zuko")
    finally:
        _InverseTransform.__name__ = inverse_name
        for cls, name in _PATCHED:
            if name in before[cls]:
                setattr(cls, name, before[cls][name])
            elif name in vars(cls):
                delattr(cls, name)
        for module in [name for name in sys.modules if name.partition(".")[0] == "zuko"]:
            del sys.modules[module]
