"""Tables, preprocessing, splits and the built-in data sets."""
