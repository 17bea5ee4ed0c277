"""The errors and warnings that flowgp addresses to its users."""

import warnings


class FlowGPError(ValueError):
    """A fault that the user can act on. The command prints it without a traceback."""

    exit_code = 1


class NumericalError(FlowGPError):
    """A fit broke down and could not recover."""


class MachineError(FlowGPError):
    """A fit lost a process or ran out of device memory, and may well succeed elsewhere."""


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
    """Something about the data or the fit that the user should know."""


def warn(message: str) -> None:
    warnings.warn(message, FlowGPWarning, stacklevel=3)
