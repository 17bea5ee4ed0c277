"""The built-in flow layers. Each maps `(draws, dim)` to `(z_next, log_det)`."""
