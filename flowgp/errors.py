"""The errors and warnings that flowgp addresses to its users."""

import warnings


class FlowGPError(ValueError):
    """An error that you can act on, such as bad input or a wrong setting.

    It is a `ValueError`. The command prints its message without a traceback.

    Examples:
        >>> from flowgp import FlowGPError, load
        >>> try:
        ...     load("absent.flowgp")
        ... except FlowGPError as error:
        ...     print(error)
        There is no model file at absent.flowgp.
    """

    exit_code = 1


class NumericalError(FlowGPError):
    """A fit broke down and could not recover."""


class MachineError(FlowGPError):
    """A fit lost a process or ran out of device memory, and may well succeed elsewhere."""


class MissingFile(FlowGPError):
    """One of a finished fit's files has been deleted."""


class Lacking(AttributeError):
    """A metric has asked a baseline for something that only other models have."""


class NotStarted(FlowGPError):
    """The tracking store or Slurm has refused a run before anything was fitted."""


class TrialsFailed(FlowGPError):
    """A sweep has run to its end, and some of its trials have failed."""


class Interrupted(FlowGPError):
    """A signal stopped the work, which can be resumed."""

    def __init__(self, signal: int, folder: object) -> None:
        super().__init__(f"Stopped. Finish it with: flowgp resume {folder}")
        self.exit_code = 128 + signal


class FlowGPWarning(UserWarning):
    """A [note about the data or the fit](docs/method.md#warnings) that you should read.

    Examples:
        >>> import warnings
        >>> import pandas as pd
        >>> from flowgp import FlowGPRegressor, FlowGPWarning
        >>> X = pd.DataFrame({"dose": [1, 2, 3, 4, 5, 6, 7, 8]})
        >>> y = [1.2, 1.9, 2.3, None, 2.4, 2.0, 1.1, 0.3]
        >>> with warnings.catch_warnings(record=True) as notes:
        ...     warnings.simplefilter("always", FlowGPWarning)
        ...     model = FlowGPRegressor(steps=20).fit(X, y)
        >>> print(notes[0].message)
        Left out 1 row without a value of the target.
    """


def warn(message: str) -> None:
    """Issue a `FlowGPWarning`."""
    warnings.warn(message, FlowGPWarning, stacklevel=3)
