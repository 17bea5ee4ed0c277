"""Splits of classes."""

import numpy as np
import pytest

from flowgp.config.data import Split, Table
from flowgp.config.fit import Model
from flowgp.data import splits
from flowgp.data.sources import make_dataset, read_source
from flowgp.errors import FlowGPError

ROWS = np.arange(200)
UNITS = np.repeat(np.arange(40), [3, 7] * 20)


@pytest.mark.parametrize("units", [None, UNITS], ids=["rows", "units"])
@pytest.mark.parametrize("share", [0.02, 0.3, 0.98])
def test_each_side_gets_its_share_of_each_class(units, share):
    classes = (200 * share > ROWS * 37 % 200).astype(float)
    slack, seen = 1 if units is None else np.bincount(units).max(), set()
    for seed in range(5):
        folds = [
            splits.for_testing(np.arange(200), Split(folds=4, fold=k, seed=seed), units, classes)
            for k in range(4)
        ]
        assert sorted(np.concatenate([test for _, test in folds])) == list(ROWS)
        held = splits.for_testing(
            np.arange(200), Split(test_fraction=0.25, seed=seed), units, classes
        )
        for train, test in [
            *folds,
            held,
            splits.for_validation(np.arange(200), 0.25, seed, units, classes),
        ]:
            assert sorted([*train, *test]) == list(ROWS) and abs(len(test) - 50) < slack
            assert set(classes[train]) == set(classes[test]) == {0, 1}
            assert abs(classes[test].sum() - 50 * share) < slack
            assert units is None or set(units[train]).isdisjoint(units[test])
        seen |= {tuple(held[1]), tuple(folds[0][1])}
    assert len(seen) == 10


@pytest.mark.parametrize(("rare", "tested"), [(1, 0), (2, 1)])
def test_a_class_of_one_row_trains_and_one_of_two_is_on_both_sides(rare, tested):
    classes = (rare > ROWS).astype(float)
    _, test = splits.for_testing(np.arange(200), Split(test_fraction=0.1), None, classes)
    assert (len(test), classes[test].sum()) == (20, tested)


def test_a_table_is_split_by_its_classes(write):
    def tested(rare, **keys):
        content = "x,y\n" + "".join(f"{k},{'ab'[int(k < rare)]}\n" for k in ROWS)
        settings = Table(path=str(write(content)), target="y", **keys)
        data = make_dataset(settings, read_source(settings), Model(likelihood="bernoulli"))
        return (data.y_test == "b").sum()

    assert {tested(5, seed=seed) for seed in range(8)} == {1}
    with pytest.raises(FlowGPError, match="only rows of the class 'a' to train on"):
        [tested(1, folds=2, fold=k) for k in range(2)]
