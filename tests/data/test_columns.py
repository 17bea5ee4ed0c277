"""Units of measure, NA as a level, and categories of many levels."""

import numpy as np
import pandas as pd
import pytest

from flowgp import FlowGPRegressor
from flowgp.cli.predict import read_rows
from flowgp.config.data import Reading, Table
from flowgp.data import screening
from flowgp.data.preprocess import Preprocessor
from flowgp.data.reader.table import read_table
from flowgp.data.screening import ColumnKind, classify
from flowgp.data.sources import read_source
from flowgp.errors import FlowGPError

AMOUNTS = np.array([12.5, 3.25, 140, 7, 0, 61.75, 18, 22.1, 9, 30.5, 44, 5.5])
WHOLE = np.arange(12) * 7 + 1


def csv(cells, **options):
    return pd.DataFrame({"a": list(cells), "y": np.cos(range(len(cells)))}).to_csv(
        index=False, **options
    )


MONEY = [
    "R$ {}",
    "CHF {}",
    "US${}",
    "${}",
    "{} €",
    "{} EUR",
    "Rs. {}",
    "kr {}",
    "₩{}",
    "{} zł",
    "{}円",
]
MEASURES = [
    "{}kg",
    "{} kg",
    "{} °C",
    "{}µm",
    "{} mg/L",
    "{} m2",
    "{} m³",
    "{} sq ft",
    "{} кг",
    '{}"',
]


@pytest.mark.parametrize("form", [*MONEY, *MEASURES])
@pytest.mark.parametrize(("values", "digits"), [(AMOUNTS, ".2f"), (WHOLE, "d"), (WHOLE[:2], "d")])
def test_numbers_with_one_unit_are_numbers(read, form, values, digits):
    cells = [form.format(format(value, digits)) for value in values]
    assert read(csv(cells))["a"].tolist() == list(values)
    german = csv(
        [cell.replace(".", ",").replace("Rs,", "Rs.") for cell in cells], sep=";", decimal=","
    )
    assert read(german)["a"].tolist() == list(values)
    frame = pd.DataFrame({"a": cells})
    assert Preprocessor.fit(frame, values, "paper").in_user_units(frame)[:, 0].tolist() == list(
        values
    )


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["XOF 1,200.50", "XOF 3.00", "n/a"], [1200.5, 3, np.nan]),
        (["-R$ 2.50", "R$ -3.50", "(R$ 4.00)"], [-2.5, -3.5, -4]),
        (["CHF 1'200.-", "CHF 12.50"], [1200, 12.5]),
        (["$12.50", "13.00"], [12.5, 13]),
        (["12 kg", "3Kg", "0"], [12, 3, 0]),
        (["1 lb", "2 lbs"], [1, 2]),
        (["R100.50", "R3.00"], [100.5, 3]),
        (["Fr. 4.–", "Fr. 5.20"], [4, 5.2]),
        (["1 year", "2 years"], [1, 2]),
        (["43%", "0", "-2.5 %"], [0.43, 0, -0.025]),
    ],
)
def test_so_are_the_usual_slips_in_writing_them(read, cells, values):
    assert read(csv(cells))["a"].tolist() == pytest.approx(values, nan_ok=True)


@pytest.mark.parametrize(
    "cells",
    [
        *(
            [form.format(k) for k in WHOLE]
            for form in ("P{:03}", "site{}", "Lot {}", "SKU {}", "v{}.2")
        ),
        [f"{k}{'AB'[k % 2]}" for k in WHOLE],
        [f"{'EIJ'[k % 3]}{k}.9" for k in WHOLE],
        *(
            [form.format(k) for k in WHOLE]
            for form in ("rs{}", "FR{}", "CAD{}", "Rm {}", "Rev 1.{}")
        ),
        [f"{k} {['Main St', 'Oak Ave'][k % 2]}" for k in WHOLE],
        ["5 mg", "10 mg", "none"] * 4,
        ["1st", "2nd", "3rd", "4th"],
        ["2021Q1", "2021Q2", "2022Q1"],
        ["10mg", "20mg", "placebo"] * 4,
        ["500 mg", "1 g"] * 6,
    ],
    ids=lambda cells: cells[1],
)
def test_labels_stay_labels(read, cells):
    assert read(csv(cells))["a"].tolist() == cells


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ("{}%", "43"),
        ("{}", "43%"),
        ("{}kg", "43g"),
        ("{} kg", "43"),
        ("${}", "€43"),
        ("CHF {}", "EUR 43"),
    ],
)
def test_mixed_units_are_refused_by_their_line(read, usual, odd):
    cells = [*map(usual.format, WHOLE), odd]
    with pytest.raises(FlowGPError, match=r"'a' mixes units.* on line 14 beside"):
        read(csv(cells))
    with pytest.raises(FlowGPError, match="'a' mixes units"):
        classify(pd.DataFrame({"a": cells}))
    assert read(csv(cells), categorical="a")["a"].tolist() == cells


def test_new_rows_must_have_the_unit_of_the_training_rows(write):
    kilos, pounds = ([f"{value} {unit}" for value in WHOLE] for unit in ("kg", "lb"))
    source = read_table(path := write(csv(kilos), "train.csv"), Reading(), "y")
    from_file = Preprocessor.fit(source.table[["a"]], WHOLE, "standard", source.conventions)
    from_frame = Preprocessor.fit(pd.DataFrame({"a": kilos}), WHOLE, "standard")
    for fitted in (Preprocessor.from_dict(each.to_dict()) for each in (from_file, from_frame)):
        for cells in (kilos[:1], WHOLE[:1]):
            assert read_rows(write(csv(cells)), Reading(), fitted)[0]["a"].tolist() == [1]
            assert fitted.in_user_units(pd.DataFrame({"a": cells})) == 1
        with pytest.raises(FlowGPError, match="'a' is in 'lb', but the training rows are in 'kg'"):
            read_rows(write(csv(pounds)), Reading(), fitted)
        with pytest.raises(FlowGPError, match="'a' is in 'lb'"):
            fitted.transform(pd.DataFrame({"a": pounds}))
    with pytest.raises(FlowGPError, match=r"table.csv: .*'a' is in 'lb'"):
        read_source(Table(path=str(path), test_path=str(write(csv(pounds))), target="y"))


@pytest.mark.parametrize(
    ("others", "options", "is_level"),
    [
        (["EU"], {}, True),
        (["EU", "APAC", "LatAm"], {}, True),
        (["Europe"], {}, True),
        (["Europe", "Asia"], {"categorical": "a"}, True),
        (["Europe", "Asia"], {}, False),
        (["M", "F"], {}, False),
        (["YES", "NO"], {}, False),
        (["1", "2"], {"categorical": "a"}, False),
        (["EU", "AS"], {"missing": "NA"}, False),
    ],
)
def test_na_is_a_level_beside_its_like(read, others, options, is_level):
    cells = [*others, "NA"] * 4
    assert ("NA" in read(csv(cells), **options)["a"].tolist()) == is_level
    if not options:
        fitted = Preprocessor.fit(pd.DataFrame({"a": cells}), np.arange(len(cells)), "standard")
        assert ("NA" in fitted.levels("a")) == is_level


def test_a_percentage_is_not_taken_for_its_hundredfold(write):
    fitted = Preprocessor.fit(pd.DataFrame({"a": ["43%", "12%", "80%"]}), WHOLE[:3], "standard")
    assert read_rows(write(csv([0.43])), Reading(), fitted)[0]["a"].tolist() == [0.43]
    with pytest.raises(FlowGPError, match="'a' had % in the training rows"):
        read_rows(write(csv([43])), Reading(), fitted)


def farms(levels, times):
    return pd.DataFrame({"farm": [f"farm{k}" for k in range(levels)] * times})


@pytest.mark.parametrize("times", [2, 5])
def test_many_levels_that_repeat_are_a_category(times):
    rows = farms(260, times)
    for part in (rows, rows.sample(frac=0.8, random_state=0)):
        assert classify(part) == {"farm": ColumnKind.CATEGORY}


def test_unless_their_rows_are_copies_or_they_are_too_many_to_encode(monkeypatch):
    pasted = farms(260, 3).assign(x=np.tile(np.cos(range(260)), 3))
    assert Preprocessor.fit(pasted, pasted["x"].to_numpy() ** 2, "standard").names == ["x"]
    monkeypatch.setattr(screening, "MAX_INDICATORS", 260 * 779)
    assert classify(farms(260, 3)) == {"farm": ColumnKind.IDENTIFIER}


@pytest.mark.slow
def test_a_fit_uses_them():
    rng, x = np.random.default_rng(0), farms(210, 3)
    y = np.tile(rng.normal(size=210), 3) + 0.2 * rng.normal(size=630)
    x["idle"] = rng.normal(size=630)
    model = FlowGPRegressor(steps=100, random_state=0).fit(x[:420], y[:420])
    assert model.score(x[420:], y[420:]) > 0.8


def test_a_targets_na_beside_two_codes_is_missing(read):
    assert read(csv(["POS", "NEG", "NA"] * 3), "a")["a"].isna().sum() == 3
