"""Rows of totals and other statistics are known by their arithmetic, and other rows are kept."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest

from flowgp.cli.predict import read_rows
from flowgp.config.data import Reading
from flowgp.data.preprocess import Preprocessor
from flowgp.errors import FlowGPError, FlowGPWarning

SITES = ["Zürich", "Bern", "Basel", "Chur", "Sion"]
NAMES = ["".join(letters).title() for letters in itertools.permutations("abeio")]
NUMBERS = ["dose", "age", "y"]


def table(seed=0, sizes=(7, 5, 9, 6), first=None):
    """Sites in runs, and in front of them sample numbers or names that all differ."""
    rng, rows = np.random.default_rng(seed), sum(sizes)
    label = {"ids": [f"s{k}" for k in range(rows)], "names": NAMES[:rows]}
    return pd.DataFrame(
        ({"label": label[first]} if first else {})
        | {
            "site": np.repeat(SITES[: len(sizes)], sizes),
            "dose": rng.lognormal(size=rows).round(2),
            "age": rng.integers(20, 80, rows),
            "y": rng.normal(50, 9, rows).round(2),
        }
    )


def row(rows, label, how, columns=NUMBERS, digits=4):
    found = rows[columns].agg(how).round(digits).to_dict()
    return pd.DataFrame([{rows.columns[0]: label} | found])


def footer(*blocks, **options):
    return lambda rows: [rows, *(row(rows, *block, **options) for block in blocks)]


def subtotals(*hows, above=False, grand=True, **options):
    def parts(rows):
        for site, own in rows.groupby("site", sort=False):
            added = [row(own, f"{site} {how}", how, **options) for how in hows]
            yield from [*added, own] if above else [own, *added]
        yield from (row(rows, f"All {how}", how, **options) for how in hows if grand)

    return parts


def nested(rows):
    for region, own in rows.groupby(rows["site"].isin(SITES[2:])):
        yield from [*subtotals("sum", grand=False)(own), row(own, f"Region {region}", "sum")]
    yield row(rows, "Everywhere", "sum")


ADDED = {
    "a total of the target alone": footer(("Total 2024", "sum"), columns=["y"]),
    "a total in Japanese": footer(("合計", "sum")),
    "a total without a label": footer((None, "sum")),
    "rounded sums": footer(("Σ", "sum"), digits=0),
    "a rounded sum of the target": footer(("Summe", "sum"), columns=["y"], digits=0),
    "a mean": footer(("Mittelwert", "mean"), digits=2),
    "a mean of the target": footer(("Moyenne", "mean"), columns=["y"]),
    "a median": footer(("Медиана", "median")),
    "Total, Min, Max": footer(("Total", "sum"), ("Min", "min"), ("Max", "max")),
    "Min, Max, Mean": footer(("Min", "min"), ("Max", "max"), ("Mean", "mean")),
    "Mean, SD, N": footer(("Mean", "mean"), ("SD", "std"), ("N", "count"), digits=2),
    "N, Mean, SD of the target": footer(("n", "count"), ("M", "mean"), ("s", "std"), columns=["y"]),
    "pandas' describe": lambda t: [t, t.describe().rename_axis(t.columns[0]).reset_index()],
    "a sum beside means": lambda t: [t, row(t, "All", {"dose": "mean", "age": "mean", "y": "sum"})],
    "a heading and a note": lambda t: [
        *(t, pd.DataFrame({t.columns[0]: ["Statistics"]})),
        *(row(t, "Mean", "mean"), pd.DataFrame({t.columns[0]: ["By Kim"]})),
    ],
    "a total on top": lambda t: [row(t, "Total", "sum"), t],
    "the target's total on top": lambda t: [row(t, "Total", "sum", ["y"]), t],
    "Mean and SD on top": lambda t: [row(t, "Mean", "mean"), row(t, "SD", "std"), t],
    "a total at each end": lambda t: [row(t, "Total", "sum"), t, row(t, "Total", "sum")],
    "subtotals": subtotals("sum"),
    "subtotals of the target": subtotals("sum", columns=["y"]),
    "rounded subtotals": subtotals("sum", digits=0, grand=False),
    "subtotals above their groups": subtotals("sum", above=True),
    "means of groups": subtotals("mean"),
    "means and SDs of groups": subtotals("mean", "std"),
    "subtotals of two levels": nested,
    "subtotals below a total": lambda t: [row(t, "All", "sum"), *subtotals("sum", grand=False)(t)],
    "a total that sorting has moved": lambda t: [t[:9], row(t, "Total", "sum"), t[9:]],
    "many rows below a total": lambda t: [t[:9], row(t[:9], "Total", "sum"), t[9:]],
    "rows below a total": lambda t: [t[:-6], row(t[:-6], "Total", "sum"), t[-6:]],
}


def csv(*parts, **options):
    return pd.concat(parts).to_csv(index=False, **options)


@pytest.mark.parametrize("first", [None, "ids", "names"])
@pytest.mark.parametrize("added", ADDED.values(), ids=ADDED)
def test_summaries_are_skipped_with_a_note(read, added, first):
    for seed in range(3):
        clean = table(seed, first=first)
        with pytest.warns(FlowGPWarning, match="totals or other summaries.*--summaries none"):
            pd.testing.assert_frame_equal(read(csv(clean[:0], *added(clean))), read(csv(clean)))


@pytest.mark.parametrize("sizes", [(1, 4, 6), (5, 1, 1, 6), (6, 5, 1), (2, 2, 2, 2, 2)])
def test_small_groups_have_subtotals_too(read, sizes):
    clean = table(sizes=sizes)
    pd.testing.assert_frame_equal(read(csv(*subtotals("sum")(clean))), read(csv(clean)))


def test_any_format_and_any_column_can_hold_them(read):
    clean = table()[NUMBERS]
    labelled = pd.concat([clean, row(clean, "Total", "sum", ["age", "y"])])
    named = pd.concat([clean, clean.agg(["sum", "mean"])]).rename(index=str)
    named.to_excel(book := io.BytesIO())
    above = ",,1\n".replace("1", str(clean["y"].sum())), csv(clean.agg(["sum"]), header=False)
    german = csv(labelled.astype({"age": int}), sep=";", decimal=",").replace(".", ",")
    for content in (german, named.to_csv(), named.to_parquet(), book.getvalue()):
        pd.testing.assert_frame_equal(read(content), read(csv(clean)))
    for line in above:
        pd.testing.assert_frame_equal(read(line + csv(clean)), read(csv(clean)))


def test_durations_and_amounts_add_up_too(read):
    for cells in (["1:10:00", "0:25:30", "2:00:00", "0:07:12", "3:42:42"], [*"2357", "17"]):
        cells = [cell if ":" in cell else f"CHF {cell}0.00" for cell in cells]
        labels = ["a", "b", "a", "b", "Total"]
        assert (
            len(read(csv(pd.DataFrame({"kind": labels, "x": [1, 2, 3, 5, None], "y": cells})))) == 4
        )


@pytest.mark.parametrize("label", ["SD", "average", "Total", "mean"])
@pytest.mark.parametrize("first", [None, "names"])
def test_a_row_is_kept_whatever_its_label(read, label, first):
    rows = table(first=first)
    for place in (0, -1):
        rows.iloc[place, 0] = label
        assert len(read(csv(rows))) == len(rows)
        assert len(read(csv(rows.drop(columns="y")))) == len(rows)


def grid(*levels):
    return pd.DataFrame(itertools.product(*levels)).add_prefix("x")


@pytest.mark.parametrize(
    "rows",
    [
        pd.concat([grid(*[[150, 200]] * 6), grid(*[[175]] * 6)]),
        grid(*[np.linspace(0.1, 1, 7).round(2)] * 4),
        pd.DataFrame({"dose": 2.0 ** np.arange(21)}),
        pd.DataFrame({"dose": 100 / 2 ** np.arange(12), "well": [f"A{k}" for k in range(12)]}),
        pd.DataFrame(np.outer(np.arange(1, 13), [1, 10, 0.5, 0.25, 7.1, 3])).add_prefix("x"),
        pd.DataFrame({"x": np.arange(40) % 7, "lot": ["A", "B"] * 20, "y": range(40)}),
        pd.concat([table().sort_values("y")] * 2),
        table().iloc[np.repeat(np.arange(27), 2)].assign(eye=["left", "right"] * 27),
    ],
    ids=["centre", "grid", "doubling", "halving", "lines", "cycles", "pasted", "pairs"],
)
def test_regular_tables_lose_no_row(read, rows):
    for order in (rows, rows[::-1]):
        assert len(read(csv(order))) == len(rows)


def test_a_total_that_is_out_of_date_is_for_the_user_to_settle(read):
    clean = table()
    content = csv(clean[2:], row(clean, "Total", "sum"))
    with pytest.raises(FlowGPError, match=r"line 27 looks like a summary.*data.summaries=skip"):
        read(content)
    assert [len(read(content, summaries=how)) for how in ("skip", "keep")] == [25, 26]
    content = csv(clean, row(clean, "Total", "sum"))
    assert [len(read(content, summaries=how)) for how in ("keep", "none")] == [27, 28]


@pytest.mark.parametrize(("how", "rows"), [("sum", 18), ("mean", 25)])
def test_so_is_a_summary_that_misses_the_last_rows(read, how, rows):
    with pytest.raises(FlowGPError, match="line 29 looks like a summary"):
        read(csv(table(), row(table()[:rows], "All", how)))


def test_a_row_whose_covariates_were_imputed_is_kept(read):
    imputed = row(table(), "Zug", "mean", ["dose", "age"]).assign(y=31.2)
    assert len(read(csv(table(), imputed))) == 28


def test_new_rows_may_ask_about_the_average_case(write):
    fitted = Preprocessor.fit((clean := table())[["site", "dose", "age"]], clean["y"], "standard")
    for label, rows in {"Chur": 8, "Mean": 7}.items():
        path = write(csv(clean[:7], row(clean[:7], label, "mean")))
        assert len(read_rows(path, Reading(), fitted)[0]) == rows


def test_a_row_with_a_gap_is_no_summary_for_that(read):
    clean = table(first="ids")
    clean.loc[4, "site"] = None
    assert len(read(csv(clean[:0], *ADDED["Mean, SD, N"](clean)))) == 27


def test_a_subtotal_that_does_not_add_up_is_doubted(read):
    clean = table(sizes=(7, 5, 9, 6, 3))
    *parts, last = subtotals("sum", columns=["y"], grand=False)(clean)
    content = csv(*parts, last.assign(y=12.5), clean[:7].assign(site="Thun"))
    with pytest.raises(FlowGPError, match="line 36 looks like a summary"):
        read(content)
    assert len(read(content, summaries="skip")) == 37


def test_an_unknown_statistic_below_the_others_is_doubted(read):
    clean = table()
    content = csv(clean, row(clean, "Mean", "mean"), row(clean, "Skew", "skew"))
    with pytest.raises(FlowGPError, match="line 30 looks like a summary"):
        read(content)
    pd.testing.assert_frame_equal(read(content, summaries="skip"), read(csv(clean)))
