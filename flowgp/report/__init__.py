"""Comparison tables and the HTML page."""
