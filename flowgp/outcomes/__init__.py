"""The likelihoods. A fit and its predictions use each through `outcome.OutcomeModel`."""

from flowgp.config.fit import Model
from flowgp.outcomes.bernoulli import Bernoulli
from flowgp.outcomes.counts import NegativeBinomial, Poisson
from flowgp.outcomes.gaussian import Gaussian
from flowgp.outcomes.outcome import OutcomeModel
from flowgp.outcomes.several import MultiOutput
from flowgp.outcomes.student_t import StudentT

KINDS: dict[str, type[OutcomeModel]] = {
    "gaussian": Gaussian,
    "student_t": StudentT,
    "bernoulli": Bernoulli,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}
"""The class for each value of `model.likelihood`."""


def kind(model: Model, several: bool = False) -> type[OutcomeModel]:
    """The class for these settings, and for one output or several. By now, `auto` is a number."""
    return MultiOutput if several else Gaussian if model.is_gaussian else KINDS[model.likelihood]
