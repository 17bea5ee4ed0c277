"""The schema of the section `tracking`."""

from pydantic import Field

from flowgp.config.section import Section

EXPERIMENT = "flowgp"
"""The experiment that is used if none is named."""


class Tracking(Section):
    """What is logged to MLflow, and where."""

    enabled: bool = True
    """Whether runs are logged to MLflow. The output folder is written either way."""
    uri: str | None = None
    """The MLflow store. `null` takes `MLFLOW_TRACKING_URI`, or else `mlflow.db` in the working
    directory. In a SQLite path, write `%` as `%25` and `?` as `%3F`. PostgreSQL needs the extra
    `postgres`."""
    experiment: str | None = Field(default=None, min_length=1)
    """The name of the MLflow experiment that holds the runs. `null` takes `MLFLOW_EXPERIMENT_NAME`
    or `MLFLOW_EXPERIMENT_ID`, or else `flowgp`."""
    log_model: bool | None = None
    """Whether the model is logged, for `mlflow.pyfunc.load_model("runs:/ID/model")`. It holds the
    training rows. `null` logs it for a single fit, if the store's artifacts stay on this machine.
    Only `true` sends the model and the other files with rows to a server or a bucket."""
