"""Kernels, marginal likelihoods and prediction."""
