"""The kinds of target. All that depends on the kind is behind `outcome.Outcome`."""

from flowgp.config.fit import Model
from flowgp.outcomes.gaussian import Gaussian
from flowgp.outcomes.outcome import Outcome


def kind(model: Model) -> type[Outcome]:
    """The class for these settings."""
    return Gaussian
