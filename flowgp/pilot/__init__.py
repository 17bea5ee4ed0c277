"""A quick point estimate before the fit, which chooses the transforms and where to start."""
