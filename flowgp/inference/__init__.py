"""From a log density to posterior draws."""
