"""Running a single fit, and the steps at the start and the end that it shares with a sweep."""
