"""The errors and warnings that flowgp addresses to its users."""


class FlowGPError(ValueError):
    """A fault that the user can act on. The command prints it without a traceback."""


class NumericalError(FlowGPError):
    """A fit broke down and could not recover."""


class FlowGPWarning(UserWarning):
    """Something about the data or the fit that the user should know."""
