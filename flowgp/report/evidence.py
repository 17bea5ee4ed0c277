"""Pool the log evidence of each posterior over the estimates of all the fits that share it.

An estimate is unbiased for the evidence, not for its logarithm. So it is seldom much too high, but
it is too low if its flow has missed a part of the posterior, whatever its standard error says.
"""

import numpy as np
import pandas as pd

from flowgp.runs.payload import BOUND

REFUTED = 3
"""An estimate is refuted if another, or an ELBO, is higher by this many standard errors of each."""


def pooled(fits: pd.DataFrame) -> pd.DataFrame:
    """Each fit's `log_evidence` and `kl`, with their errors, under the pooled evidence.

    That is the mean of the accurate estimates that nothing refutes, weighted by their precision.
    Without any, the mean of all estimates is a lower bound. Neither is less than the highest ELBO.
    """
    posterior = fits.groupby(["rows", "posterior"]).ngroup()

    def over_fits(values: pd.Series, how: str) -> pd.Series:
        return values.groupby(posterior).transform(how)

    estimate, se, elbo = fits["log_evidence"], fits["log_evidence_se"].fillna(0), fits["elbo"]
    at_least = np.fmax(estimate - REFUTED * se, elbo - REFUTED * fits["elbo_se"])
    accurate = ~fits[BOUND] & (estimate + REFUTED * se >= over_fits(at_least, "max"))
    bound = ~over_fits(accurate, "any")
    weight = (accurate / se.clip(lower=1e-6) ** 2).mask(bound, estimate.notna().astype(float))
    highest = over_fits(estimate.where(weight > 0), "max")
    share = weight * np.exp((estimate - highest).clip(upper=0))
    total = over_fits(share, "sum").where(highest.notna())
    evidence = np.fmax(highest + np.log(total / over_fits(weight, "sum")), over_fits(elbo, "max"))
    # Fits with one seed share their noise, so the errors do not average out.
    evidence_se = over_fits(share * se, "sum") / total
    alone = (share == total) & (evidence == estimate)
    table = {
        "log_evidence": evidence,
        "log_evidence_se": evidence_se,
        "kl": evidence - elbo,
        "kl_se": np.hypot(evidence_se, fits["elbo_se"]).mask(alone, fits["kl_se"]),
    }
    return pd.DataFrame(table).where(elbo.notna(), axis=0).assign(**{BOUND: bound & elbo.notna()})
