"""The colours of all plots."""

RELEVANT, GROUPED, IDLE, TRUTH = "#1f63b5", "#d98e04", "#8a8f98", "#d1495b"
"""For covariates that are relevant, in a relevant group or not relevant, and for true values."""
PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"),
    *("#56b4e9", "#222222", "#8c564b", "#6a3d9a", "#a6a61c"),
)
