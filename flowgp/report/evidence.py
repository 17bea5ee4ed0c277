"""Pool the log evidence of each posterior over the estimates of all the fits that share it.

An estimate is unbiased for the evidence, not for its logarithm. So it is seldom much too high, but
it is too low if its flow has missed a part of the posterior.
"""

import numpy as np
import pandas as pd

from flowgp.runs.payload import BOUND

LUCK, LUCK_OF_BOUND = 0.5, 3.0
"""By how many nats an accurate estimate may be too high, and any other: once in twenty at most."""


def pooled(fits: pd.DataFrame) -> pd.DataFrame:
    """Each fit's `log_evidence` and `kl` under the pooled evidence, and whether they are bounds.

    That is the mean of the accurate estimates that no other estimate or ELBO shows to be too low.
    Without any, the mean of all estimates is a lower bound. Neither is less than the highest ELBO.
    """
    posterior = fits.groupby(["rows", "posterior"]).ngroup()

    def over_fits(values: pd.Series, how: str) -> pd.Series:
        return values.groupby(posterior).transform(how)

    estimate, elbo = fits["log_evidence"], fits["elbo"]
    luck = np.where(fits[BOUND], LUCK_OF_BOUND, LUCK)
    at_least = np.fmax(estimate - luck, elbo - 3 * fits["elbo_se"])
    accurate = ~fits[BOUND] & (estimate >= over_fits(at_least, "max"))
    bound = ~over_fits(accurate, "any")
    used = estimate.where(accurate | bound)
    highest = over_fits(used, "max")
    mean = highest + np.log(over_fits(np.exp(used - highest), "mean"))
    evidence = np.fmax(mean, over_fits(elbo, "max")).where(elbo.notna() & highest.notna())
    table = {"log_evidence": evidence, "kl": evidence - elbo, BOUND: bound & evidence.notna()}
    return pd.DataFrame(table)
