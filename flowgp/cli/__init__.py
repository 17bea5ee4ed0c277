"""The `flowgp` command, one file a subcommand."""
