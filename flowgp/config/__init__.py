"""The schema of every setting, with its default."""
