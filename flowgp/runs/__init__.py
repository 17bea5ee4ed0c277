"""One configured fit: running and scoring it, and the output folder that holds its results."""
