"""The groups of a relevance table, for its plots and its text. This needs no matplotlib."""

import pandas as pd


def grouped(table: pd.DataFrame) -> pd.Series:
    """Which rows share their group with another covariate, also one past a table's head."""
    if "group" not in table:  # as in folders of the first release
        return pd.Series(False, table.index)
    more_than_itself = table["group_probability"] > table["probability"]
    return table["group"].duplicated(keep=False) | more_than_itself


def marks(table: pd.DataFrame) -> list[str]:
    """What follows each name: its group, with the probability that any member matters."""
    return [
        f"  (group {row['group']}: {row['group_probability']:.2f})" if shared else ""
        for row, shared in zip(table.to_dict("records"), grouped(table), strict=True)
    ]
