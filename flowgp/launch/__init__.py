"""How a fit and a sweep begin and end, and the single fit itself."""
