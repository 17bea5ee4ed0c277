import csv
import gzip
import io
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flowgp.data.export import to_csv
from flowgp.errors import FlowGPError

quick = settings(max_examples=60, derandomize=True, database=None, deadline=None)

NAMES = ["x", "Temp °C", "a, b", "=cost", 'size "', "1st", "rate;max", "Ø"]
WORDS = ["red", "dark green", "é", "a,b", "x;y", 'say "hi"', "Na", "lot 7"]
cents = st.integers(-(10**9), 10**9).map(lambda n: n / 100)


@st.composite
def tables(draw):
    rows = draw(st.integers(3, 8))

    def column(cells):
        return st.lists(cells, min_size=rows, max_size=rows)

    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
    kinds = column(cents | st.none()) | column(st.sampled_from(WORDS))
    return {name: draw(kinds) for name in names} | {"y": draw(column(cents))}


@st.composite
def saved(draw, table):
    """The table as some program in some country might save it."""
    marks = draw(st.sampled_from([".", ".,", ".'", ",", ",.", ",\u00a0"]))
    decimal, thousands = marks[0], marks[1:]
    mark = draw(st.sampled_from(["", "NA", "n/a", "#N/A", "NaN", "null"]))

    def cell(value):
        if isinstance(value, float):
            return f"{value:,.2f}".translate({ord(","): thousands, ord("."): decimal})
        return mark if value is None else value

    rows = [list(table), *([*map(cell, row)] for row in zip(*table.values(), strict=True))]
    if draw(st.booleans()):
        rows = [[str(i) if i else "", *row] for i, row in enumerate(rows)]
    if draw(st.booleans()):
        rows = [[f" {cell} " for cell in row] for row in rows]
    rows.insert(draw(st.integers(1, len(rows))), [""] * draw(st.sampled_from([0, len(rows[0])])))
    csv.writer(
        text := io.StringIO(newline=""),
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows(draw(st.sampled_from([[], [["Results 2024"], []]])) + rows)
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return draw(st.sampled_from([bytes, gzip.compress]))(text.getvalue().encode(encoding))


@quick
@given(st.data(), tables())
def test_any_way_of_saving_a_table_reads_the_same(read, data, table):
    frame = read(data.draw(saved(table)))
    assert frame.astype(object).where(frame.notna(), None).to_dict("list") == table


FORMS = ["{}", "{} kg", "{}µm", "CHF {}", "R$ {}", "US${}", "{} €"]
FOOTERS = [[], ["sum"], ["mean", "std", "count"], ["sum", "min", "max"]]


@quick
@given(st.data(), st.integers(0, 10**6), st.sampled_from([",.", ";,", "\t,", "xlsx"]))
def test_whatever_people_add_to_a_table_it_reads_the_same(read, data, seed, marks):
    def one_of(*options):
        return data.draw(st.sampled_from(options))

    rng = np.random.default_rng(seed)
    regions = np.repeat(["EU", "NA", "APAC", "SD"], rng.integers(3, 9, 4))
    values = rng.lognormal(3, 0.5, (len(regions), 3)).round(2)
    clean = pd.DataFrame(values, columns=["x", "z", "y"]).assign(region=regions)
    summed, label = one_of(["y"], ["x", "z", "y"]), one_of("Total 2024", "Mittelwert", "合计")

    def summary(rows, how):
        found = rows[summed].agg(how).round(2).to_frame().T
        return found.assign(region=f"{rows['region'].iloc[0]} {label} {how}")

    groups = [rows for _, rows in clean.groupby("region", sort=False)]
    parts = one_of(
        [clean, *(summary(clean, how) for how in one_of(*FOOTERS))],
        [summary(clean, "sum"), clean],
        [
            *(part for rows in groups for part in (rows, summary(rows, "sum"))),
            summary(clean, "sum"),
        ],
    )
    table = pd.concat([clean[:0], *parts], ignore_index=True)
    for name in "xzy":
        form, mark = one_of(*FORMS), "." if marks == "xlsx" else marks[1]
        texts = table[name].map("{:.2f}".format, na_action="ignore").str.replace(".", mark)
        table[name] = table[name] if form == "{}" else texts.map(form.format, na_action="ignore")
    if marks == "xlsx":
        merged = table.set_index(["region", table.index.map("r{}".format)]).rename_axis(
            ["region", "id"]
        )
        merged.to_excel(file := io.BytesIO(), merge_cells=True)
        found = read(file.getvalue(), drop="id")
    else:
        text = table.to_csv(index=False, sep=marks[0], decimal=marks[1])
        found = read(text.encode(one_of("utf-8", "utf-8-sig", "utf-16")))
    assert found.to_dict("list") == clean.to_dict("list")


@quick
@given(st.lists(st.floats(allow_infinity=False), min_size=1, max_size=8))
def test_exported_floats_read_back_exactly(read, values):
    frame = pd.DataFrame({"x": values, "y": 0.5})
    np.testing.assert_array_equal(read(to_csv(frame))["x"], values)


@quick
@given(st.lists(cents, min_size=2, max_size=8), st.data(), st.sampled_from(["x", "<5", "1.2.3"]))
def test_one_stray_word_is_refused_by_its_line(read, values, data, word):
    index = data.draw(st.integers(0, len(values)))
    values.insert(index, word)
    with pytest.raises(FlowGPError, match=f"'{word}' on line {index + 2}"):
        read("a,y\n" + "".join(f"{value},1.5\n" for value in values))


@settings(quick, max_examples=150)
@given(st.text('ab12.,;\t "\n\n\n#-%é\0$:h(', max_size=60) | st.binary(max_size=40))
def test_any_content_gives_a_table_or_a_message(read, content):
    with suppress(FlowGPError):
        frame = read(content)
        assert len(frame) > 0
        assert frame.columns.is_unique
        assert not np.isinf(frame.select_dtypes("number").to_numpy(float)).any()
