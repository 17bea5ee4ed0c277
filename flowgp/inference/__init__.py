"""Inference, from the log joint density to posterior draws.

`joint` defines the density of the parameter vector z. `variational` (variational inference with a
normalizing flow), `nuts` and `max_likelihood` are the methods, and each returns a
`result.Inference`.
"""
