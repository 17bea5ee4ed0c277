"""Logging to MLflow, from background threads, so that no fit waits for it or fails by it.

The output folder is the source of truth, and MLflow mirrors it. An update passes through:

1. `tracker`: the driver's `Tracker` puts it, as one of the `messages`, into the `backlog`.
2. `logger`: `MLflowLogger` reads the trial's folder and calls MLflow's client.
3. `records` makes the run's parameters and metrics, `artifacts` its files, and `pyfunc` its model.

`store` resolves the tracking URI, `connection` opens it, and `experiment` chooses where runs go.
`sqlite_file` creates and upgrades a SQLite store, and `relocation` repairs one that has moved.
`watchdog` closes the runs of a driver that was killed.
`ui_server` runs MLflow's UI, and `view` builds links into it.
"""
