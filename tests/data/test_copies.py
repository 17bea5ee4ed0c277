"""A row and its copies lie on one side of every split."""

import numpy as np
import pandas as pd
import pytest

from flowgp.config.data import Table
from flowgp.config.fit import Model
from flowgp.config.run import RunConfig
from flowgp.data.sources import make_dataset, read_source
from flowgp.runs import trial

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(RNG.normal(size=(60, 2)).round(3), columns=["a", "b"]).assign(
    kind=[*"pqr"] * 20
)
TARGETS = {
    "gaussian": (CLEAN["a"] + RNG.normal(size=60)).round(2),
    "bernoulli": (CLEAN["a"] > 0.9).astype(int),
    "poisson": pd.Series(RNG.poisson(2, 60)),
}
PASTED = {
    "twice": lambda t: pd.concat([t, t]),
    "three times": lambda t: pd.concat([t] * 3),
    "in part": lambda t: pd.concat([t, t[10:35]]),
    "each row below itself": lambda t: t.loc[t.index.repeat(2)],
    "with new row numbers": lambda t: pd.concat([t, t]).assign(Nummer=range(2 * len(t))),
}


def divided(write, table, likelihood, **keys):
    settings = Table(path=str(write(table.to_csv(index=False))), target="y", **keys)
    return make_dataset(settings, read_source(settings), Model(likelihood=likelihood))


@pytest.mark.parametrize("split", [{}, {"seed": 3}, {"folds": 4, "fold": 2}, {"groups": "kind"}])
@pytest.mark.parametrize("pasted", PASTED.values(), ids=PASTED)
@pytest.mark.parametrize("likelihood", TARGETS)
def test_a_table_with_copies_is_split_as_the_clean_one(write, likelihood, pasted, split):
    table = CLEAN.assign(y=TARGETS[likelihood])
    clean, found = (divided(write, each, likelihood, **split) for each in (table, pasted(table)))
    assert found.x_test["a"].tolist() == clean.x_test["a"].tolist()
    assert set(found.x_train["a"]) == set(clean.x_train["a"])


def test_rows_that_agree_by_chance_are_split_one_by_one(write):
    design = pd.DataFrame(RNG.integers(2, size=(200, 3)), columns=["a", "b", "y"])
    data = divided(write, design, "bernoulli")
    assert (len(data.y_train), len(data.y_test)) == (160, 40)


def test_a_search_validates_on_no_copy(write):
    data = divided(write, PASTED["twice"](CLEAN.assign(y=TARGETS["gaussian"])), "gaussian")
    inner = trial._with_validation_rows(data, RunConfig(search={"samples": 2}))
    assert len(inner.y_test) and set(inner.x_train["a"]).isdisjoint(inner.x_test["a"])


def test_the_fit_and_its_scores_are_the_clean_tables(cli):
    table, scores = CLEAN.assign(name=[f"s{k}" for k in range(60)], y=TARGETS["gaussian"]), []
    for name, rows in {"clean": table, "twice": PASTED["twice"](table)}.items():
        rows.to_csv(f"{name}.csv", index=False)
        keys = f"data=table data.path={name}.csv data.target=y train.steps=30 output_dir={name}"
        assert cli(*keys.split(), "tracking.enabled=false").code == 0
        scores.append(pd.read_json(f"{name}/result.json", typ="series")[["rmse", "lpds"]].tolist())
    assert scores[0] == pytest.approx(scores[1], rel=1e-4)
