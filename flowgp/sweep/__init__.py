"""A sweep: from overrides to trials, and from trials to workers on Ray Tune."""
