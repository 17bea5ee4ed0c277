"""flowgp beside its peers. Each module with a `main` prints one table."""
