"""Data as people have them."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfgsolve as mfg
from mfgsolve.estimation.data.sample import read_sample

PERIODS = pd.period_range("1998Q3", periods=14, freq="Q", name="date")
VALUES = np.where(np.arange(14) == 5, np.nan, np.round(np.sin(np.arange(14.0)), 3))
DATES = {
    "periods": PERIODS,
    "starts": PERIODS.to_timestamp(),
    "ends": PERIODS.to_timestamp(how="end"),
    "zoned": PERIODS.to_timestamp().tz_localize("Asia/Tokyo"),
    "days": [each.date() for each in PERIODS.to_timestamp()],
    **{
        form: PERIODS.strftime(form)
        for form in ("%YQ%q", "%Y-Q%q", "%Y:%q", "Q%q %Y", "%Yq%q", "%Y-%m-%d", "%b %Y", "%Y.%q")
    },
    "American": [f"{each.month}/1/{each.year}" for each in PERIODS.to_timestamp()],
    "European": PERIODS.to_timestamp().strftime("%d.%m.%Y"),
    "short": PERIODS.to_timestamp().strftime("%m/%d/%y"),
    "fractions": PERIODS.year + (PERIODS.quarter - 1) / 4,
}


def read(data, name="gdp", **options):
    return read_sample(mfg.KrusellSmith(), data, {name: mfg.Observed("Y")}, **options)


def is_the_sample(sample):
    return (
        sample.period == 0.25
        and sample.index.equals(PERIODS)
        and np.allclose(sample.values[:, 0], VALUES, equal_nan=True)
    )


@pytest.mark.parametrize("form", DATES)
@pytest.mark.parametrize("order", [1, -1])
def test_dates_in_any_form_and_place(form, order):
    table = pd.DataFrame({"date": list(DATES[form]), "gdp": VALUES}).iloc[::order]
    assert is_the_sample(read(table)) and is_the_sample(read(table.set_index("date")))


@pytest.mark.parametrize(("column", "missing"), [("DATE", "."), ("observation_date", "")])
def test_downloads_from_fred(column, missing):
    text = pd.DataFrame({column: PERIODS.to_timestamp(), "GDPC1": VALUES}).to_csv(index=False, na_rep=missing)
    for options in ({}, {"index_col": 0}, {"index_col": 0, "parse_dates": True}):
        assert is_the_sample(read(pd.read_csv(io.StringIO(text), **options), "GDPC1"))


def test_years_and_quarters_in_two_columns():
    assert is_the_sample(
        read(pd.DataFrame({"year": 1.0 * PERIODS.year, "quarter": 1.0 * PERIODS.quarter, "gdp": VALUES}))
    )


@given(
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (",", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "#N/A", "NA"]),
    st.booleans(),
)
def test_files_as_spreadsheets_save_them(tmp_path_factory, marks, encoding, ending, missing, notes):
    table = pd.DataFrame({"Période": PERIODS.astype(str), "gdp": VALUES, "": ""})
    text = table.to_csv(index=False, sep=marks[0], decimal=marks[1], na_rep=missing, lineterminator=ending)
    path = tmp_path_factory.mktemp("data") / "data.csv"
    path.write_bytes((f"Output{ending}{ending}{text}{ending}Source: ours" if notes else text).encode(encoding))
    assert is_the_sample(read(path))


def test_a_quarterly_column_in_a_monthly_table_stands_at_its_quarters_end():
    months = pd.period_range("2000-01", periods=12, freq="M")
    for place in (0, 2):
        table = pd.DataFrame({"gdp": np.where(np.arange(12) % 3 == place, 1.0, np.nan), "rate": 1.0}, months)
        sample = read_sample(mfg.KrusellSmith(), table, {"gdp": "Y", "rate": "r"})
        assert sample.windows == (3, 1) and np.flatnonzero(sample.values[:, 0] == 1).tolist() == [2, 5, 8, 11]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"gdp": [1, 2]}, "the data have no dates"),
        ({"date": ["2005:1", "2005:2"], "gdp": [1, 2]}, "quarters or months"),
        ({"date": ["1/2/2005", "2/1/2005"], "gdp": [1, 2]}, "the day or the month may come first"),
        ({"date": ["2005Q1", "2005Q1"], "gdp": [1, 2]}, "another row too"),
        ({"date": ["2005Q1", "2005Q2", "soon"], "gdp": [1, 2, 3]}, "'soon'.*no date"),
        ({"date": ["2005Q1", "2005Q2"], "gdp": ["1,200", "2,400"]}, "decimals or thousands"),
        ({"date": ["2005Q1", "2005Q2"], "gdp": ["1.2", "2.4p"]}, "no number, in the row 2005Q2"),
        ({"date": ["2005Q1", "2005Q2"], "gdp": [1, -np.inf]}, "infinite"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(table, message):
    with pytest.raises(mfg.ParameterError, match=message):
        read(pd.DataFrame(table))
