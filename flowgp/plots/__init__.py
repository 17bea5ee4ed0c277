"""Figures that the estimator, MLflow and the report share. Each draws on given axes."""
