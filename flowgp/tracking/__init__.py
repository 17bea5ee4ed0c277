"""MLflow, kept in a process of its own so that it neither slows nor endangers a fit."""
