"""`data.groups`, and the estimator's `groups`."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn.model_selection import GroupKFold, cross_validate

from flowgp import FlowGPRegressor
from flowgp.config.data import Bace, Table
from flowgp.config.run import RunConfig
from flowgp.data import splits
from flowgp.data.sources import digest, make_dataset, read_source
from flowgp.errors import FlowGPError, FlowGPWarning
from flowgp.model import fit as fitting
from flowgp.runs import trial

UNITS = np.repeat(np.arange(10), [2, 3, 4, 5, 6] * 2)
TABLE = pd.DataFrame({"Plot": UNITS, "id": range(40), "x": UNITS / 4, "y": np.arange(40.0)})


@pytest.fixture
def load(write):
    def load(table=TABLE, kind=Table, **keys):
        settings = kind(path=str(write(table.to_csv(index=False))), target="y", **keys)
        return make_dataset(settings, read_source(settings))

    return load


@pytest.fixture
def passed(monkeypatch):
    """The target and the groups of each fit."""
    calls, fit = [], fitting.fitting

    def spy(x, y, *others, groups, **named):
        calls.append((np.asarray(y, float), groups))
        return fit(x, y, *others, groups=groups, **named)

    monkeypatch.setattr(fitting, "fitting", spy)
    monkeypatch.setattr(trial, "fitting", spy)
    return calls


def units(y):
    return set(UNITS[np.asarray(y, int)])


@pytest.mark.parametrize("seed", range(4))
def test_a_unit_stays_on_one_side(load, seed):
    folds = [load(groups="plot", folds=3, fold=k, seed=seed) for k in range(3)]
    assert sorted(pd.concat(fold.y_test for fold in folds)) == list(range(40))
    for data in [*folds, share := load(groups="plot", seed=seed)]:
        assert units(data.y_train).isdisjoint(units(data.y_test))
        assert list(data.x_train) == list(data.x_test) == ["id", "x"]
        assert data.groups_train.tolist() == [str(UNITS[int(y)]) for y in data.y_train]
    assert abs(len(share.y_test) - 8) <= 2
    assert not share.y_test.equals(load(groups="plot", seed=seed + 1).y_test)


@pytest.mark.parametrize("rows", [1, 30, 99])
def test_neither_side_is_empty(rows):
    train, test = splits.for_validation(np.arange(100), rows / 100, 0, np.repeat([0, 1], [90, 10]))
    assert {len(train), len(test)} == {90, 10}


def test_a_search_validates_on_whole_units(write, passed):
    data = Table(path=str(write(TABLE.to_csv(index=False))), target="y", groups="Plot")
    config = RunConfig(data=data, search={"samples": 2}, train={"steps": 2})
    outcome = trial.execute(
        config, read_source(data), trial.TrialCallbacks(lambda *_: None), None, 1
    )
    assert outcome.result.status == "finished"
    ((y, groups),) = passed
    assert len(y) == np.isin(UNITS, list(units(y))).sum() < 28
    assert groups.tolist() == pd.factorize(UNITS[y.astype(int)])[0].tolist()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"groups": "plots"}, "no column 'plots' for data.groups.*'Plot'"),
        ({"groups": "Y"}, "both data.target and data.groups"),
        ({"groups": "plot", "drop": "Plot"}, "both data.drop and data.groups"),
        ({"groups": "plot", "folds": 11}, "more than the 10 units"),
        ({"groups": "plot", "table": TABLE.assign(Plot="a")}, "at least 2 units"),
    ],
)
def test_faults_are_named(load, keys, message):
    with pytest.raises(FlowGPError, match=message):
        load(**keys)


def test_bace_takes_a_column_that_it_would_drop(load):
    data = load(TABLE.rename(columns={"Plot": "Model"}), Bace, groups="model", test_fraction=0)
    assert data.groups_train.nunique() == 10


def test_long_whole_numbers_stay_different_units(read):
    content = TABLE.assign(Plot=UNITS + 10**18).to_parquet()
    assert read(content, groups="Plot")["Plot"].nunique() == 10


def test_the_digest_has_the_units(load):
    first = load(groups="Plot", test_fraction=0)
    other = load(TABLE.assign(Plot=UNITS // 2), groups="Plot", test_fraction=0)
    assert len({digest(first), digest(other), digest(load(drop="Plot", test_fraction=0))}) == 3


def test_without_groups_the_split_is_as_released_and_repeats_are_counted(load):
    with pytest.warns(FlowGPWarning, match="of 8 of 8 test rows repeat.*data.groups"):
        data = load(drop="Plot")
    assert (digest(data), data.groups_train) == ("2869a06f5e9a", None)
    with warnings.catch_warnings(action="error"):
        load(groups="Plot"), load(TABLE.assign(z=np.cos(TABLE["y"])))


def test_a_test_file_with_training_units_is_pointed_out(load, write):
    for content, note in [
        ("plot,x,y\n3,1,1\nnew,1,2\n", r"1 of 2 test units \('3'\)"),
        ("x,y\n1,1\n", "name no units"),
    ]:
        with pytest.warns(FlowGPWarning, match=note):
            load(groups="Plot", test_path=str(write(content, "test.csv")))


@pytest.mark.parametrize(
    "kind", [list, np.array, pl.Series, lambda names: pd.Series(names, range(6, 0, -1), "category")]
)
def test_the_estimator_numbers_the_units_of_the_rows_with_a_target(passed, kind):
    with pytest.warns(FlowGPWarning, match="2 rows without a unit's name"):
        FlowGPRegressor(steps=1).fit(
            TABLE[["x"]][:6], [np.nan, 1, 2, 3, 4, 5], kind(["c", "a", None, "b", "a", None])
        )
    assert passed[0][1].tolist() == [0, 2, 1, 0, 3]


@pytest.mark.parametrize(
    ("groups", "message"),
    [(UNITS[1:], "40 rows, but groups has 39"), ("Plot", "a label for each"), (TABLE, "one col")],
)
def test_the_estimator_refuses_other_groups(groups, message):
    with pytest.raises(FlowGPError, match=message):
        FlowGPRegressor().fit(TABLE[["x"]], TABLE["y"], groups=groups)


def test_scikit_learn_routes_the_groups(passed):
    with sklearn.config_context(enable_metadata_routing=True):
        model = FlowGPRegressor(steps=1, warp="none").set_fit_request(groups=True)
        rows, params = (TABLE[["x"]], TABLE["y"]), {"groups": UNITS}
        found = cross_validate(model, *rows, cv=GroupKFold(2), params=params, return_estimator=True)
    assert [len(set(groups)) for _, groups in passed] == [5, 5]
    assert found["estimator"][0].posterior_.settings.model.warp == "none"
