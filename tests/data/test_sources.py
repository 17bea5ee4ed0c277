import pickle

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from flowgp.config.data import Diabetes, Interchangeable, Simulated, Table
from flowgp.data.sources import digest, make_dataset, read_source, source_key, table_digest
from flowgp.errors import FlowGPError, FlowGPWarning

CONTENT = "id,x,lot,y\n" + "".join(f"s{i},{i % 7},{'AB'[i % 2]}1,{i}\n" for i in range(30))


def dataset(settings):
    return make_dataset(settings, read_source(settings))


@pytest.fixture
def table(write):
    def table(content=CONTENT, **keys):
        return Table(path=str(write(content)), target="Y", **keys)

    return table


def test_diabetes_is_in_its_own_units_with_seeded_noise():
    data = dataset(Diabetes(noise_columns=2, test_fraction=0))
    assert list(data.x_train)[-3:] == ["s6", "noise_1", "noise_2"]
    assert (data.x_train["age"].max(), len(data.x_train), len(data.x_test)) == (79, 442, 0)
    assert data.x_train["noise_1"].std() == pytest.approx(1, abs=0.1)
    assert digest(data) == digest(dataset(Diabetes(noise_columns=2, test_fraction=0)))
    assert digest(data) != digest(dataset(Diabetes(noise_columns=2, test_fraction=0, seed=1)))


def test_simulated_sizes_are_honoured_or_refused():
    data = dataset(Simulated(n=10, d=3, n_test=4))
    assert (data.x_train.shape, data.x_test.shape) == ((10, 3), (4, 3))
    for sizes in ({"n": 10**7}, {"d": 10**12}):
        with pytest.raises(FlowGPError, match="GB of memory"):
            dataset(Simulated(**sizes))


def test_interchangeable_columns_are_copies_or_have_the_correlation_asked_for():
    data = dataset(Interchangeable())
    x = data.x_train
    assert x.shape == (100, 20) and x["x0"].equals(x["x1"]) and x["x0"].equals(x["x2"])
    assert x.equals(dataset(Interchangeable(n_test=0)).x_train)
    assert digest(data) != digest(dataset(Interchangeable(seed=1)))

    data = dataset(Interchangeable(n=20_000, d=7, copies=4, rho=0.8, n_test=20_000))
    x, expected = data.x_train, np.eye(7)
    expected[:4, :4] = 0.8 + 0.2 * np.eye(4)
    np.testing.assert_allclose(x.cov(), expected, atol=0.04)
    noise = data.y_train - np.sin(1.5 * x["x0"]) - 0.7 * x["x5"]
    assert noise.std() == pytest.approx(0.2, abs=0.005)
    assert data.lpds_oracle == pytest.approx(-0.5 * np.log(2 * np.pi * np.e * 0.2**2), abs=0.02)


def test_folds_hold_out_every_row_once_in_an_order_that_the_seed_sets(table):
    folds = [dataset(table(folds=4, fold=k)) for k in range(4)]
    assert sorted(pd.concat([fold.y_test for fold in folds])) == list(range(30))
    assert all(sorted([*fold.y_train, *fold.y_test]) == list(range(30)) for fold in folds)
    assert digest(dataset(table(folds=4, seed=1))) != digest(folds[0])


@pytest.mark.parametrize(("fraction", "rows"), [(0, 0), (1e-12, 1), (0.1, 3), (0.25, 8)])
def test_the_test_fraction_is_rounded_up(table, fraction, rows):
    data = dataset(table(test_fraction=fraction))
    assert (len(data.x_test), len(data.x_train)) == (rows, 30 - rows)
    assert data.x_train.index.equals(data.y_train.index)


def test_rows_without_a_target_are_counted_and_other_missing_values_stay(table):
    with pytest.warns(FlowGPWarning, match="2 rows without a value of the target 'y'"):
        data = dataset(table(CONTENT + "a,1,A1,\nb,1,A1,NA\nc,,A1,3\n", test_fraction=0, drop="id"))
    assert data.x_train.isna().sum().to_dict() == {"x": 1, "lot": 0}
    assert len(data.y_train) == 31


def test_a_test_file_is_read_with_the_kinds_of_the_training_file(table, write):
    data = dataset(table(test_path=str(write("Y;LOT;x\n1,5;01;\n", "test.csv"))))
    assert (len(data.x_train), data.y_test.tolist()) == (30, [1.5])
    assert data.x_test["lot"].tolist() == ["01"]
    assert np.isnan(data.x_test["x"].iloc[0])
    with pytest.raises(FlowGPError, match=r"test.csv: .*lacks 1 column.*'lot'"):
        dataset(table(test_path=str(write("x,y\n1,2\n", "test.csv"))))
    with pytest.raises(ValidationError, match="set one"):
        table(test_path="test.csv", folds=2)


def test_a_source_travels_without_its_file(table, write):
    settings = table()
    source, expected = read_source(settings), digest(dataset(settings))
    edited, saved = (read_source(table(CONTENT.replace(*pair))) for pair in (("B1", "C1"), ",;"))
    assert table_digest(edited) != table_digest(source) == table_digest(saved)
    assert len({edited.checksum, source.checksum, saved.checksum}) == 3
    write("").unlink()
    assert digest(make_dataset(settings, pickle.loads(pickle.dumps(source)))) == expected


def test_the_rows_of_a_gaussian_fit_are_those_of_the_first_release(table):
    """The figures come from that release."""
    assert dataset(table()).y_test.tolist() == [2, 10, 13, 24, 26, 28]
    assert dataset(table(folds=5, fold=2, seed=3)).y_test.tolist() == [4, 6, 7, 12, 20, 23]
    assert digest(dataset(Diabetes())) == "6d75f2c08f28"
    drawn = dataset(Simulated(n=8, d=3, n_test=2, seed=1))
    assert [*drawn.y_test, drawn.lpds_oracle] == pytest.approx(
        [-0.43302991, 0.24240594, -0.28253332]
    )


def test_the_key_follows_what_is_read_and_not_the_split(table):
    assert source_key(table()) == source_key(table(folds=3, fold=1, seed=2, test_fraction=0.5))
    assert source_key(table()) != source_key(table(drop="x"))
    assert source_key(Diabetes()) == source_key(Diabetes(noise_columns=1))
    assert source_key(Diabetes()) != source_key(Simulated())


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("x,y\n1,2\n3,4\n", {}, "at least 5 training rows, but the table has 2"),
        (CONTENT, {"test_fraction": 0.99}, "leaves 0 of 30"),
        (CONTENT, {"folds": 31}, "more than the 30 rows"),
        ("x,y\n" + "1,2\n" * 9, {}, "target 'y' is constant"),
        ("x,y\n" + "1,\n" * 9, {}, "No row has a value"),
        ("x,y\n" + "1,éther\n2,water\n" * 3, {}, "not numeric: it holds 'éther', 'water'.*'x'"),
        (CONTENT, {"categorical": "y"}, "cannot be categorical"),
    ],
    ids=["short", "fraction", "folds", "constant", "no target", "text", "categorical"],
)
def test_too_little_to_fit_is_refused(table, content, keys, message):
    with pytest.raises(FlowGPError, match=message):
        dataset(table(content, **keys))
