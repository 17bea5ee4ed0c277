"""Mark the groups of interchangeable covariates in a relevance table, without matplotlib."""

import pandas as pd


def grouped(table: pd.DataFrame) -> pd.Series:
    """A mask of the covariates that share a group, even with one that `table` leaves out."""
    if "group" not in table:
        return pd.Series(False, table.index)
    more_than_itself = table["group_probability"] > table["probability"]
    return table["group"].duplicated(keep=False) | more_than_itself


def marks(table: pd.DataFrame) -> list[str]:
    """A suffix for each name: its group, with the probability that any member is relevant."""
    return [
        f"  (group {row['group']}: {row['group_probability']:.2f})" if shared else ""
        for row, shared in zip(table.to_dict("records"), grouped(table), strict=True)
    ]
