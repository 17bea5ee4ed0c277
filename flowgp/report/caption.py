"""The sentences beside a comparison: its trials, its ranking, and what its errors cover."""

from flowgp import __version__
from flowgp.config.migration import REMOVED
from flowgp.config.search import Search
from flowgp.data.messages import count
from flowgp.report.comparison import EXTRA, Comparison
from flowgp.report.pairing import LEVEL
from flowgp.report.wording import WHOLE, head, remedy
from flowgp.runs.payload import BOUND


def tally(found: Comparison) -> str:
    """A sentence that counts the trials by status."""
    parts = [f"{n:,} {status}" for status, n in found.counts.items() if n or status == "finished"]
    said = f"{count(sum(found.counts.values()), 'trial')}: {', '.join(parts)}."
    doubts = {"found no signal": sum(each.signal is False for each in found.infos)}
    doubts["did not converge"] = int(found.finished["converged"].eq(False).sum())
    listed = " and ".join(f"{n:,} {what}" for what, n in doubts.items() if n)
    return f"{said} Of those finished, {listed}." if listed else said


def key(found: Comparison, shows_bounds: bool = True) -> str:
    """The sentences that explain the table. A narrow one may lack the columns that have bounds."""
    said = []
    ranked = f"Ranked by {head(found.score)}: {found.ranking}."
    if found.by:
        said.append(f"{ranked} If not, add --mode." if EXTRA in found.score else ranked)
    elif found.is_search:
        said.append(f"{ranked} The test rows play no part.")
    elif found.score == "kl":
        said.append(
            "The settings share one posterior, so they are ranked by their KL divergence from it, "
            "in nats, with one log evidence for each data set: lower is better."
        )
    elif found.score == "elbo":
        said.append("There are no test rows, so no LPDS. A higher ELBO need not predict better.")
    elif found.ranking.metric == "log_loss":
        said.append("Log loss is minus the mean log probability of the test rows: lower is better.")
    elif found.ranking.metric != "lpds":
        said.append(f"{ranked} A baseline gives no distribution, and so has no LPDS.")
    elif found.has_scores:
        said.append("LPDS is the mean log predictive density of the test rows: higher is better.")
    said += _outcomes(found)
    if found.rows["false_discovery_rate"].notna().any() and found.score != "kl":
        said.append("FDR is the share of the covariates called relevant that have no effect.")
    if shows_bounds and found.rows[BOUND].any():
        exact = found.score == "kl" and found.design.shares_posterior
        holds = ", which leave the differences as they are" * exact
        said.append(f"≥ marks lower bounds of the log evidence and the KL{holds}.")
        said.append(remedy(found.design.kinds))
    said += _errors(found) + _versions(found)
    for folder in found.output_dirs:
        if files := ", ".join(folder.manifest.get("edited") or []):
            said.append(
                f"The trials of {folder.shown()} have run more than one version of {files}."
            )
    if found.design.rows_changed:
        said.append("The same data settings have given different rows, which are not paired.")
    if len(found.output_dirs) > 1:
        said += _between_folders(found)
    return " ".join(said)


def _versions(found: Comparison) -> list[str]:
    """The sentences on results that different versions of flowgp have made."""
    said, counts = [], found.finished["version"].value_counts().sort_index()
    if len(counts) > 1:
        each = ", ".join(f"{count(n, 'trial')} by {version}" for version, n in counts.items())
        said.append(
            f"Versions of flowgp are mixed: {each}. They may train differently, which moves scores "
            "and times."
        )
    swept = {key for output_dir in found.output_dirs for key in output_dir.keys}
    for key in sorted(swept & REMOVED.keys()):
        said.append(f"{key} has been removed, and changes no trial that flowgp {__version__} fits.")
    return said


def _outcomes(found: Comparison) -> list[str]:
    said, kinds = [], found.design.kinds
    if len({kind.scale("lpds") for kind in kinds}) > 1:
        said.append(
            "Numbers have densities, while counts and classes have probabilities, so LPDS, ELBO "
            "and evidence do not compare between the three."
        )
    if any(kind.is_counts for kind in kinds) and found.rows["coverage_90"].notna().any():
        said.append(WHOLE)
    return said


def _errors(found: Comparison) -> list[str]:
    """The sentences on where the standard errors come from, and what they do not cover."""
    said, rows = [], found.rows
    if ((rows["repeats"] == 1) & (rows["finished"] > 1)).any():
        said.append("Fits on the same rows count as one repeat.")
    if found.pooled and (rows["repeats"] > 1).any():
        said.append(f"Means ± standard errors over {' and '.join(found.pooled)}.")
    if (rows["widening"] > 1).any():
        said.append("The errors allow for the rows that splits of one table share.")
    rivals = rows[rows["rival"]]
    known = rivals[rivals["p"].notna()]
    if len(known):
        allowed = ", allowing for the number of settings" * bool(known["facet"].duplicated().any())
        said.append(f"Differences are paired, and clear by a t-test at {1 - LEVEL:.0%}{allowed}.")
    if found.on_held_out_rows and (known["data_sets"] == 1).any():
        said.append("On one data set, the error is that of the paired test rows.")
    if known["one_fit"].any():
        said.append("One seed cannot show the optimiser's own variation: sweep seed or data.seed.")
    if len(known) < len(rivals):
        advice = ": sweep data.seed too" * bool((rivals["data_sets"] == 1).any())
        said.append(f"? marks a difference whose error is unknown{advice}.")
    if (rows["leader"] & ~rows["best"]).any():
        said.append("Only a leader that is clearly ahead of every other setting is the best.")
    return said


def _between_folders(found: Comparison) -> list[str]:
    said = ["Sweeps are paired where they have seen the same rows, and only there."]
    if not found.is_search and any(
        Search(**output_dir.settings["search"]).holds_out for output_dir in found.output_dirs
    ):
        said.append("A search's fits have trained on fewer rows than a grid's.")
    for key, values in found.design.differences.items():
        each = ", ".join(f"{text} in {folder}" for folder, text in values.items())
        said.append(f"{key} is {each}.")
    return said
