"""Shrinkage priors on the inverse lengthscales."""
