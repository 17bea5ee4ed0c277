# Join a running Ray cluster from one of its nodes. See docs/clusters.md.
name: existing
