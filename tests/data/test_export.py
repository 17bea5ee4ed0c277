import csv
import io

import numpy as np
import pandas as pd

from flowgp.data.export import printable, to_csv


def rows(content):
    return list(csv.reader(io.StringIO(content.decode(), newline="")))


def test_formulas_become_text_and_numbers_stay_numbers():
    cells = ["=1+1", "+x", "-x", "@a", " =a", "-1.5e3", -2, 'a,"b"\n', None]
    frame = pd.DataFrame({"=name": cells, "+flow.x": True})
    header, *body = rows(to_csv(frame, verbatim=["+flow.x"]))
    assert header == ["'=name", "+flow.x"]
    assert [row[0] for row in body] == [
        *("'=1+1", "'+x", "'-x", "'@a", "' =a"),
        *("-1.5e3", "-2", 'a,"b"\n', ""),
    ]


def test_missing_values_are_empty_and_no_row_is_lost():
    frame = pd.DataFrame({"x": [0.1, np.nan], "n": pd.array([None, 2], "Int64")}, index=[5, 6])
    assert to_csv(frame) == b"x,n\n0.1,\n,2\n"
    assert rows(to_csv(frame[["x"]])) == [["x"], ["0.1"], [""]]
    assert to_csv(frame[:0]) == b"x,n\n"


def test_control_characters_are_shown_and_not_sent():
    assert printable("θ °C\x1b[2J\n\u202e") == "θ °C\\x1b[2J\\n\\u202e"
