"""Sweeps: from Hydra's overrides to trials, and from trials to batches on Ray Tune.

`driver` takes a sweep through these modules, in this order:

1. `axes` parses the overrides, and `grid` expands them to validated trials, with configs from
   `config_cache`. For a search, `space` describes the points, and `search` proposes them.
2. `slurm` queues the sweep as a job, or `execution` runs it here: `cluster` starts or joins Ray,
   `batches` says which trials of the `workload` train together, and `resources` what they reserve.
3. `tuning` runs Tune, one of whose trials is one batch. `supply` picks the next from the `backlog`.
4. Tune starts a `trainable`, whose `worker` runs `code_check`, fits, and reports `messages`.
5. `dispatch` handles those. `health` decides on second tries, and excludes bad nodes and GPUs. The
   `watchdog` finds frozen workers.
6. `state` writes each result, and tells MLflow and Hydra's callbacks (`jobs`).
7. `progress` prints the counts and the table, and `leaderboard` ranks the runs for MLflow.

`flowgp extend` is `extension`, with `derivation`, `grids_file` and `presets`. `hydra/sweeper=basic`
is `serial`.
"""
