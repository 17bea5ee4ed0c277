"""The pilot: a quick point estimate before the fit, on a few hundred rows.

It chooses the warps, the start of inference and the number of inducing points, and flags outliers.
"""
