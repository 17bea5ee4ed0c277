"""The reading half of `flowgp predict`."""

import numpy as np
import pandas as pd
import pytest

from flowgp.cli.predict import main, read_rows
from flowgp.config.data import Reading
from flowgp.data.preprocess import Preprocessor
from flowgp.errors import FlowGPError, FlowGPWarning

X = pd.DataFrame(
    {"Dose ": [0, 2, 0, 2], "lot": pd.Categorical(["01", "1", "01", "1"]), "sign": list("+--+")}
)
FITTED = Preprocessor.fit(X, np.arange(4.0), "standard")


def encode(path):
    return FITTED.transform(read_rows(path, Reading(), FITTED)[0]).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "Dose,lot,sign\n1.5,01,-\n",
        "SIGN;lot;dose\n-;01;1,5\n",
        "New rows\nby Kim\n\nDose lot sign\n1.5 01 -\n",
        'junk,junk,Dose,lot,sign,y\ninf,"1,2",1.5,01,-,\n',
    ],
)
def test_one_row_is_read_with_the_kinds_that_were_learnt(write, content):
    assert encode(write(content)) == [[0.5, 1, 0, 0, 1]]


def test_empty_columns_and_rows_of_missing_values_keep_their_rows(write):
    with pytest.warns(FlowGPWarning, match="8 missing values in 3 rows"):
        encoded = encode(write("id,Dose,lot,sign\na,,,+\n,NA,,NA\nc,,,\n"))
    assert encoded == [[-1, 0.5, 0.5, 1, 0], *[[-1, 0.5, 0.5, 0.5, 0.5]] * 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Doze,lot,sign\n1,1,+\n", "lacks 1 column .*'Dose '.*'Doze'"),
        ("Dose,lot,sign\nhigh,1,+\n", "'high' on line 2"),
    ],
)
def test_faults_in_the_columns_used_are_named(write, content, message):
    with pytest.raises(FlowGPError, match=message):
        encode(write(content))


def test_wrong_arguments_are_refused_before_the_model_is_loaded(write):
    table = str(write("Dose\n1\n"))
    for flags, message in [
        (["--level", "90"], "between 0 and 1"),
        (["--output", table], "overwrite an input"),
        (["--output", f"{table}.d/out.csv"], "folder that exists"),
    ]:
        with pytest.raises(FlowGPError, match=message):
            main(["absent.flowgp", table, *flags])
