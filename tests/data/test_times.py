"""Durations are numbers, and so are dates on request."""

import datetime
import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from flowgp.cli.predict import read_rows
from flowgp.config.data import Reading, Table
from flowgp.data import dates, durations
from flowgp.data.cells import texts
from flowgp.data.conventions import Conventions
from flowgp.data.preprocess import Preprocessor
from flowgp.data.sources import digest, make_dataset, read_source
from flowgp.errors import FlowGPError, FlowGPWarning


def fit(x, **reading):
    y = np.cos(np.arange(len(x)))
    fitted = Preprocessor.fit(x, y, "standard", Conventions(reading=Reading(**reading)))
    return Preprocessor.from_dict(json.loads(json.dumps(fitted.to_dict())))


def values(fitted, x):
    return (fitted.transform(x) * fitted.scale + fitted.center)[:, 0]


@pytest.mark.parametrize(
    ("text", "seconds"),
    {
        "1:23:45": 5025,
        "100:00:00": 360_000,
        "-0:01:30": -90,
        "1:23,5": 83.5,
        "2 days 03:00:00": 183_600,
        "1 day, 2:00:00.5": 93_600.5,
        "-1 days +23:00:00": -3600,
        "1h 30m": 5400,
        "1d2h3m4s": 93_784,
        "1.5 Hours": 5400,
        "250 ms": 0.25,
        "P1DT2H30M": 95_400,
        **dict.fromkeys(["P1M", "5 mS", "1:75:00", "1,234 s", "3 months", "12", "5 mg"], np.nan),
    }.items(),
)
def test_the_seconds_of_a_text(text, seconds):
    assert durations.parse(texts([text]))[0] == pytest.approx(seconds, nan_ok=True)


@pytest.mark.parametrize(
    ("name", "cells", "is_duration"),
    [
        ("a", ["1:23:45", "12:00:01"], True),
        ("a", ["00:12:00", "01:30:00"], True),
        ("a", ["10:00:00", "36:00:00"], True),
        ("a", ["59:58", "1:00:02"], True),
        ("a", ["5 min", "2 hours", "0"], True),
        ("elapsed", ["10:00:00", "14:30:00"], True),
        ("lap_time", ["1:23", "1:31"], True),
        ("a", ["09:15:00", "14:30:00"], False),
        ("start", ["9:15:00", "14:30:00"], False),
        ("a", ["1:10", "1:20", "50:50"], False),
        ("a", ["1980s", "1990s"], False),
        ("a", ["2d", "3d"], False),
        ("length", ["5m", "10m"], False),
        ("a", ["5 min", "overnight"], False),
    ],
)
def test_only_what_clearly_is_a_duration_is_one(read, name, cells, is_duration):
    x = pd.DataFrame({name: cells * 3, "b": range(3 * len(cells))})
    assert (read(x.to_csv(index=False))[name].dtype.kind == "m") == is_duration
    assert (name in fit(x).conventions.times) == is_duration


def test_a_word_among_durations_is_named_and_can_be_missing(read):
    content = "took,y\nDNF,1\n" + "".join(f"1:0{k}:00,{k}\n" for k in range(9))
    with pytest.warns(FlowGPWarning, match=r"'took' would be a duration, but for 'DNF'.*--missing"):
        read(content)
    assert read(content, missing="DNF")["took"].dt.total_seconds()[2] == 3660
    assert read(content, missing="DNF", categorical="took")["took"].dtype == "category"


SECONDS = [36_000, 40_000.5, 50_000, 43_200]
SPANS = pd.Series(pd.to_timedelta(SECONDS, unit="s"))


def workbook():
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [("run", "y"), *((span.to_pytimedelta(), 1) for span in SPANS)]:
        book.active.append(row)
    book.save(content)
    return content.getvalue()


def test_durations_are_seconds_however_they_are_stored(read, write):
    fitted = fit(pd.DataFrame({"run": SPANS}))
    for column in (SPANS.dt.as_unit("ms"), SPANS.astype(object), SPANS.astype(str), SECONDS):
        np.testing.assert_allclose(values(fitted, pd.DataFrame({"run": column})), SECONDS)
    frames = [pd.DataFrame({"run": SPANS.dt.as_unit(unit), "y": 1}) for unit in ("ms", "ns")]
    for content in (*(f.to_parquet() for f in frames), frames[0].to_csv(index=False), workbook()):
        np.testing.assert_allclose(read(content)["run"].dt.total_seconds(), SECONDS)
        rows = read_rows(write(content), Reading(), fitted)[0]
        np.testing.assert_allclose(values(fitted, rows), SECONDS)
    with pytest.raises(FlowGPError, match=r"'run' should hold durations.*'soon' on row 1"):
        fitted.transform(pd.DataFrame({"run": ["soon"]}))
    with pytest.raises(FlowGPError, match=r"'run' should hold numbers.*durations"):
        fit(pd.DataFrame({"run": [1.5, 2, 3]})).transform(pd.DataFrame({"run": SPANS}))


def test_a_test_file_has_the_times_of_the_training_file(write):
    rows = [f"1:0{k}:00,2024-01-1{k},0:00:0{k}\n" for k in range(7)]
    settings = Table(
        path=str(write("took,day,y\n" + "".join(rows) + ",,0:00:09\n")),
        test_path=str(write("took,day,y\n14:00:00,2024-02-01,2 min\n", "test.csv")),
        target="y",
        dates="DAY",
    )
    data = make_dataset(settings, read_source(settings))
    assert (data.y_train.iloc[3], data.y_test.iloc[0]) == (3, 120) and digest(data)
    assert data.x_test.iloc[0].tolist() == [pd.Timedelta(hours=14), "2024-02-01"]


DAYS = pd.Series(pd.to_datetime(["2023-12-31", "2024-03-01", "2024-10-05", "2025-01-02"]))
FORMATS = ["%F", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y", "%b %d, %Y", "%a, %d %B %Y", "%Y年%m月%d日"]


@pytest.mark.parametrize(
    "column",
    [
        DAYS,
        DAYS.dt.date,
        DAYS.dt.to_period("D"),
        DAYS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        *(DAYS.dt.strftime(form) for form in [*FORMATS, "%FT02:00:00+02:00", "%F 12:00 AM"]),
        DAYS.dt.strftime("%Y%m%d").astype(int),
        (DAYS - pd.Timestamp("1899-12-30")).dt.days,
        (DAYS - pd.Timestamp(0)).dt.total_seconds(),
    ],
)
def test_a_date_is_the_same_year_however_it_is_written(column):
    x = pd.DataFrame({"date": column})
    expected = [1970 + (day.date() - datetime.date(1970, 1, 1)).days / 365.2425 for day in DAYS]
    fitted = fit(x, dates="Date")
    for rows in (x, DAYS.to_frame("date"), pd.DataFrame({"date": expected})):
        np.testing.assert_allclose(values(fitted, rows), expected, rtol=1e-12)
    with pytest.raises(FlowGPError, match=r"only 1 date column.*data.dates=NAME"):
        fit(x)


def test_the_order_of_day_and_month_is_learnt_or_given_but_never_guessed():
    unclear, march = pd.DataFrame({"d": ["03/01/2024", "04/01/2024"]}), dates.years(DAYS, None)[1]
    with pytest.raises(FlowGPError, match=r"'03/01/2024'.*data.date_order=dmy"):
        fit(unclear, dates="d")
    american = fit(pd.DataFrame({"d": ["12/31/2023", "01/02/2025"]}), dates="d")
    for fitted in (american, fit(unclear, dates="d", date_order="mdy")):
        assert values(fitted, unclear)[0] == pytest.approx(march, abs=1e-9)
    with pytest.raises(FlowGPError, match=r"'31/12/2024' on row 1.*--date-order dmy"):
        american.transform(pd.DataFrame({"d": ["31/12/2024"]}))


@pytest.mark.parametrize(
    ("cells", "order", "first"),
    [
        (["03.01.2024", "04.01.2024"], None, "2024-01-03"),
        (["03.01.2024", "04.01.2024"], "mdy", "2024-03-01"),
        (["03.01.24 14:30", "12.31.24 09:00"], None, "2024-03-01 14:30"),
        (["1/2/70", "1/2/68"], "dmy", "1970-02-01"),
        (["Mon, 5-Jan-70 06:00", "5-Jan-68"], None, "1970-01-05 06:00"),
        (["Jan 5, 70", "Jan 15, 2024"], None, "1970-01-05"),
        (["Jan 15, 2024", "Jan 2024"], None, "2024-01-15"),
        (["2024-01-02 03:04 utc", "2024-02"], "dmy", "2024-01-02 03:04"),
    ],
)
def test_dots_and_short_years(cells, order, first):
    x = pd.DataFrame({"d": cells})
    expected = 1970 + (pd.Timestamp(first) - pd.Timestamp(0)) / pd.Timedelta(days=365.2425)
    assert values(fit(x, dates="d", date_order=order), x)[0] == pytest.approx(expected, abs=1e-9)


def test_slashes_say_nothing_of_dots():
    x = pd.DataFrame({"de": ["03.01.2024", "04.01.2024"], "us": ["01/03/2024", "01/24/2024"]})
    assert np.ptp(fit(x, dates=["de", "us"]).in_user_units(x)[0]) == 0


@pytest.mark.parametrize("cell", ["Mar 15", "May", "14:30", "1-2", "today", "2024-13-01"])
def test_no_part_of_a_date_is_made_up(cell):
    with pytest.raises(FlowGPError, match=f"should hold dates.*'{cell}' on row 3"):
        fit(pd.DataFrame({"d": ["2024-01-01", "2024-01-02", cell]}), dates="d")


def test_a_time_of_day_on_request_is_seconds_since_midnight():
    x = pd.DataFrame({"t": ["09:30", "2:15 pm", "23:00:05"]})
    np.testing.assert_allclose(values(fit(x, dates="t"), x), [34_200, 51_300, 82_805])


@pytest.mark.parametrize(
    ("name", "message"),
    [("dey", "no column 'dey'.*'day'"), ("dose", "'dose' should hold dates"), ("day", "02-30")],
)
def test_what_is_no_date_is_refused(name, message):
    with pytest.raises(FlowGPError, match=message):
        fit(pd.DataFrame({"day": ["2024-01-01", "2024-02-30"], "dose": [1, 2]}), dates=name)
