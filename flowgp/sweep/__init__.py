"""Starting and resuming fits and sweeps."""
