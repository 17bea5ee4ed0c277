"""Save a fitted model as an MLflow model, and load it for `mlflow.pyfunc.load_model`.

Saved models name this module as their loader, so its path must not change.
"""

from pathlib import Path
from typing import Any

import pandas as pd

from flowgp import __version__
from flowgp.config.data import KNOWN_KEYS
from flowgp.config.fit import COUNTS
from flowgp.data.columns import label
from flowgp.model import container

OUTPUTS = ("mean", "std", "lower", "upper")


def save(model_file: Path, destination: Path) -> None:
    import mlflow.pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, Schema
    from mlflow.types.schema import AnyType

    description = container.description(model_file)
    # MLflow refuses whole numbers for a double column, and missing values for a whole one. The
    # model's own preprocessing checks the types instead.
    inputs: list[Any] = [ColSpec(AnyType(), name) for name in description["preprocessor"]["names"]]
    reading = description["preprocessor"]["conventions"]["reading"]
    inputs += [ColSpec(AnyType(), reading[k], required=False) for k in KNOWN_KEYS if reading.get(k)]
    outputs: list[Any] = [
        ColSpec(dtype or AnyType(), n) for n, dtype in _outputs(description).items()
    ]
    signature = ModelSignature(Schema(inputs), Schema(outputs))
    plugins = set(description["packages"].values()) - {"flowgp", None}
    own = {kind: None for kind, package in description["packages"].items() if package is None}
    mlflow.pyfunc.save_model(
        destination,
        loader_module=__name__,
        data_path=str(model_file),
        signature=signature,
        model_config=own or None,  # for the user to name that code again
        pip_requirements=[f"flowgp=={__version__}", *sorted(plugins)],
    )


def _outputs(description: dict[str, Any]) -> dict[str, str | None]:
    """The columns of `predict_table`, each with MLflow's name for its type if it has only one."""
    likelihood = description["settings"]["model"]["likelihood"]
    names = description["outcome"].get("names", [])
    types: dict[str, str | None] = dict.fromkeys(OUTPUTS, "double")
    if likelihood == "bernoulli":
        probabilities = (f"probability[{label(name)}]" for name in names)
        return types | {"class": None} | dict.fromkeys(probabilities, "double")
    if likelihood in COUNTS:
        return types | {"lower": "long", "upper": "long"}
    return {f"{key}[{name}]": "double" for name in names for key in OUTPUTS} or types


class _Model:
    def __init__(self, path: str, model_config: dict[str, Any] | None = None) -> None:
        from flowgp import load

        self.model = load(
            path, **{kind: code for kind, code in (model_config or {}).items() if code}
        )

    def predict(self, rows: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        return self.model.predict_table(rows)


_load_pyfunc = _Model
