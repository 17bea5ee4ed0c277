"""The built-in layers of a normalizing flow. Each maps `(draws, dim)` to `(z_next, log_det)`."""
