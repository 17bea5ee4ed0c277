"""A saved model as an MLflow model, for `mlflow.pyfunc.load_model`."""

from pathlib import Path
from typing import Any

import pandas as pd

from flowgp import __version__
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
    signature = ModelSignature(Schema(inputs), Schema([ColSpec("double", n) for n in OUTPUTS]))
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


class _Model:
    def __init__(self, path: str, model_config: dict[str, Any] | None = None) -> None:
        from flowgp import load

        self.model = load(
            path, **{kind: code for kind, code in (model_config or {}).items() if code}
        )

    def predict(self, rows: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        return self.model.predict_table(rows)


_load_pyfunc = _Model
