"""Sweeps: from Hydra's overrides to trials, and from trials to workers on Ray Tune.

`driver` takes a sweep through these modules, in this order:

1. `axes` parses the overrides, and `grid` expands them to validated trials, with configs from
   `config_cache`. For intervals, `space` describes a search, and `search` proposes its trials.
2. `slurm` queues the sweep as a job, or `execution` runs it here: `cluster` starts or joins Ray,
   `batches` says which trials of the `workload` train together, and `resources` what they reserve.
3. `pool` decides which workers are needed, and `scheduling` has Ray Tune start them.
4. Each `worker` runs `code_check`, and then asks for one batch after another (`rpc`, `messages`).
5. `dispatch` hands out the batches. `health` decides on retries, and excludes bad nodes and GPUs.
6. `state` writes each result, and tells MLflow and Hydra's callbacks (`jobs`).
7. `progress` prints the counts and the table, and `leaderboard` ranks the runs for MLflow.

`flowgp extend` is `extension`, with `derivation`, `grids_file` and `presets`. `hydra/sweeper=basic`
is `serial`.
"""
