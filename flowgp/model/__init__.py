"""The fitted model, its file format and the scikit-learn estimator."""
