"""One configured fit: its scores and its files."""
