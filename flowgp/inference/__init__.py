"""Inference, from the log joint density to posterior draws.

`joint` defines the density of the parameter vector z. `variational` (variational inference with a
normalizing flow), `nuts` and `max_likelihood` are the methods, and each returns a
`result.Inference`.

Variational fits train in batches: `training` answers their requests with one `elbo.Elbo`, whose
step minimises an `objective.Objective`. Each fit's own state is its `run.Run`.
"""
