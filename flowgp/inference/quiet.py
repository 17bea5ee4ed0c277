"""Silence Lightning's own messages and warnings, but not those of a callback."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

import lightning
from lightning.pytorch.utilities.rank_zero import rank_zero_module
from lightning.pytorch.utilities.warnings import PossibleUserWarning

_LIGHTNING = Path(lightning.__file__).parent
# With a `stacklevel`, a callback's warning is attributed to the code that calls its hook.
# `core.module` warns of a callback's use of `log`.
_NO_CALLBACK = r"lightning(_utilities)?\.(?!pytorch\.(callbacks|loops|core\.module|trainer\.call$))"
_NO_FAULTS = "There is a performance drop|This instance was constructed with capturable"
"""From `vmap` about an operation that it loops over, and from Adam about an eager step."""


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    shared = rank_zero_module.log  # what `rank_zero_info` writes to, whoever calls it
    heard = [shared, logging.getLogger("lightning.pytorch.callbacks")]
    levels = {logging.getLogger(f"lightning.{n}"): logging.ERROR for n in ("pytorch", "fabric")}
    levels |= {logger: logger.getEffectiveLevel() for logger in heard}

    def matters(record: logging.LogRecord) -> bool:
        folders = Path(record.pathname).parents
        own = _LIGHTNING in folders and _LIGHTNING / "pytorch" / "callbacks" not in folders
        return record.levelno >= logging.ERROR or not own

    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.filterwarnings("ignore", module=_NO_CALLBACK)
        warnings.filterwarnings("ignore", category=PossibleUserWarning, module=r"lightning\.")
        warnings.filterwarnings("ignore", "Using ModelCheckpoint with manual optimization")
        warnings.filterwarnings("ignore", _NO_FAULTS)
        for logger, level in levels.items():
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        shared.addFilter(matters)
        stack.callback(shared.removeFilter, matters)
        yield
