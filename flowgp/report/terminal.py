"""What a fit and a sweep print when they end."""

import pandas as pd

from flowgp.data.export import printable
from flowgp.runs.outcome import Result
from flowgp.runs.output import Output

TOP = 10
_SCORES = {"lpds": "LPDS", "rmse": "RMSE", "coverage_90": "90% coverage", "elbo": "ELBO"}


def describe_fit(output: Output) -> str:
    result = output.folder(0).result() or {}
    scores = [f"{label} {result[k]:.4g}" for k, label in _SCORES.items() if result[k] is not None]
    table = pd.read_csv(output.root / "relevance.csv", dtype={"name": str}, keep_default_na=False)
    top = table.head(TOP).assign(name=lambda rows: rows["name"].map(printable))
    return "\n".join(
        [
            "   ".join([*scores, f"{result['steps']} steps in {result['fit_seconds']:.1f} s"]),
            f"\n{(table['probability'] > 0.5).sum()} of {len(table)} covariates are relevant:",
            top.to_string(index=False, float_format="{:.3g}".format),
            f"\nFiles: {output.shown()}",
        ]
    )


def describe_sweep(output: Output, results: dict[int, Result] | None = None) -> str:
    table = output.table(results)[["trial", *output.keys, "status", *_SCORES]]
    return f"{table.to_string(index=False)}\n\nFiles: {output.shown()}\nCompare the runs: flowgp ui"
