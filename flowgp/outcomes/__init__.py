"""The likelihoods. A fit and its predictions use each through `outcome.OutcomeModel`."""

from flowgp.config.fit import Model
from flowgp.outcomes.bernoulli import Bernoulli
from flowgp.outcomes.counts import NegativeBinomial, Poisson
from flowgp.outcomes.gaussian import Gaussian
from flowgp.outcomes.outcome import OutcomeModel
from flowgp.outcomes.several import MultiOutput
from flowgp.outcomes.student_t import StudentT

KINDS: dict[str, type[OutcomeModel]] = {
    "auto": Gaussian,
    "gaussian": Gaussian,
    "student_t": StudentT,
    "bernoulli": Bernoulli,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}
"""The class for each value of `model.likelihood`. By now `auto` has been decided to be a number."""


def kind(model: Model, several: bool = False) -> type[OutcomeModel]:
    """The class for these settings, and for one output or several."""
    return MultiOutput if several else KINDS[model.likelihood]
