"""What a fit's `auto` settings have chosen, in the words of `result.json`'s field `chosen`."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from flowgp.config.keys import Tree

INDUCING = "inducing points"
SEPARATOR = "; "


def described(summary: Mapping[str, Any]) -> str:
    """The likelihood, then each further part. Fits of one table that agree in it have one model."""
    left_out = summary["likelihood"] != "student_t" and summary.get("outliers")
    parts = {
        f"target as {summary['warp']}": summary["warp"],
        "additive": summary["additive"],
        f"noise varies with {', '.join(summary['noise_drivers'])}": summary["noise_drivers"],
        f"effect of lacking {', '.join(summary['informative_gaps'])}": summary["informative_gaps"],
        f"outliers left out: {len(left_out['row']) if left_out else 0}": left_out,
        f"{summary['inducing_points']} {INDUCING}": summary["inducing_points"],
    }
    return SEPARATOR.join([summary["likelihood"], *filter(parts.get, parts)])


def likelihood(config: Tree, chosen: str | None) -> str:
    """That of a fit. Until `auto` has chosen, it is what the config implies, or else Gaussian."""
    model, data = config["model"], config["data"]
    if model["likelihood"] != "auto":
        return model["likelihood"]
    if chosen:
        return chosen.partition(SEPARATOR)[0]
    if model["positive_class"] is not None:
        return "bernoulli"
    return "negative_binomial" if data.get("exposure") else "gaussian"


def expected(configs: Iterable[Tree], found: Iterable[str | None]) -> list[str | None]:
    """Each trial's `chosen`. One that has none gets that of its rows, or else of another repeat."""
    known: dict[str, str] = {}
    trials = []
    for config, chosen in zip(configs, found, strict=True):
        data, model = config["data"], json.dumps([config["model"], config["kernel"]])
        keys = [json.dumps(each) + model for each in (data, data | {"seed": 0, "fold": None})]
        keys[1] += " of any repeat"
        known |= dict.fromkeys(keys, chosen) if chosen else {}
        trials.append((chosen, keys))
    return [chosen or known.get(same) or known.get(alike) for chosen, (same, alike) in trials]
