"""Logging to MLflow, in a child process so that it can neither slow nor fail a fit.

The output folder is the source of truth, and MLflow mirrors it. An update passes through:

1. `tracker`: the driver's `Tracker` queues it, as one of the `messages`.
2. `process`: the child process, which `spawn` starts, retries it until it succeeds.
3. `logger`: `MLflowLogger` reads the trial's folder and calls MLflow.
4. `records` makes the run's parameters, metrics and artifacts, and `pyfunc` its model.

`store` resolves the tracking URI. `empty_store` creates a SQLite store, and `relocation` repairs
one that has moved. `view` builds links into MLflow's UI.
"""
