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
        for form in ("%YQ%q", "%Y-Q%q", "%Y:%q", "Q%q %Y", "%Yq%q", "%Y-%m-%d", "%b %Y", "%Y.%q", "%qQ%y", "%Y-%m")
    },
    "American": [f"{each.month}/1/{each.year}" for each in PERIODS.to_timestamp()],
    "European": PERIODS.to_timestamp().strftime("%d.%m.%Y"),
    "short": PERIODS.to_timestamp().strftime("%m/%d/%y"),
    "named": PERIODS.to_timestamp().strftime("%B %d, %Y"),
    "compact": PERIODS.to_timestamp().strftime("%d%b%Y"),
    "spreadsheet days": (PERIODS.to_timestamp() - pd.Timestamp("1899-12-30")).days,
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
    st.sampled_from(["", "#N/A", "NA", ":"]),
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
        ({"date": [3653, 3743, 3834], "gdp": [1, 2, 3]}, "days since 1900, 1960 or 1970"),
        ({"date": ["1/1/47", "1/1/48"], "gdp": [1, 2]}, "may be 1948 or 2048"),
        ({"date": ["2004-05", "2005-06", "2006-07"], "gdp": [1, 2, 3]}, "fiscal years"),
        ({"date": ["FY2005", "FY2006"], "gdp": [1, 2]}, "fiscal years"),
        ({"date": [2005.1, 2005.2, 2006.1], "gdp": [1, 2, 3]}, "quarters or months"),
        ({"date": pd.to_datetime(["2005-01-01", None, "2005-07-01"]), "gdp": [1, 2, 3]}, "row=2: .*no date"),
        ({"place": list("AABB"), "TIME": ["2005Q1", "2005Q2"] * 2, "gdp": [1, 2, 3, 4]}, "differ in data.'place'"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(table, message):
    with pytest.raises(mfg.ParameterError, match=message):
        read(pd.DataFrame(table))


@pytest.mark.parametrize(
    ("columns", "first", "period"),
    [
        ({"date": ["2005-01", "2005-04", "2006-01"]}, "2005Q1", 0.25),
        ({"date": [1990.09, 1990.1, 1990.11]}, "1990-09", 1 / 12),
        ({"date": ["10/15/67", "1/15/99", "4/15/19"]}, "1967Q4", 0.25),
        ({"date": ["2005H2", "2006H1", "2006H2"]}, "2005-07", 0.5),
        ({"date": pd.date_range("2000-06-30", periods=3, freq="6ME")}, "2000-01", 0.5),
        ({"date": pd.period_range("2005Q1", periods=3, freq="Q-JUN")}, "2005Q1", 0.25),
        ({"date": pd.period_range("2005-04", periods=3, freq="6M")}, "2005-04", 0.5),
        ({"year": [2001, 2001, 2002], "qtr": [3, 4, 1]}, "2001Q3", 0.25),
        ({"Year": [2001, 2001, 2002], "Period": ["M11", "M12", "M01"]}, "2001-11", 1 / 12),
        ({"Dates": [1970.75, 1970.25, 1970.0]}, "1970Q1", 0.25),
        ({"obs": [1960, 1961, 1962]}, "1960", 1),
    ],
)
def test_dates_land_where_they_belong(columns, first, period):
    sample = read(pd.DataFrame(columns | {"gdp": [1, 2, 3]}))
    assert str(sample.index[0]) == first and sample.period == pytest.approx(period)


def test_a_fiscal_year_covers_its_own_months():
    quarters = pd.DataFrame({"c": np.zeros(10)}, pd.period_range("2004Q3", periods=10, freq="Q"))
    years = pd.DataFrame({"y": [1.0, 2.0]}, pd.period_range("2005", periods=2, freq="Y-JUN"))
    sample = read_sample(mfg.KrusellSmith(), [years, quarters], {"y": "Y", "c": "C"})
    assert sample.windows == (4, 1) and list(map(str, sample.to_pandas()["y"].dropna().index)) == ["2005Q2", "2006Q2"]
    with pytest.raises(mfg.ParameterError, match="may be fiscal"):
        read_sample(mfg.KrusellSmith(), [years.to_timestamp(), quarters], {"y": "Y", "c": "C"})


def test_a_period_beside_dates_is_the_time_between_rows():
    class Quarterly(mfg.KrusellSmith):
        def units(self):
            return {"time": "quarters"}

    table = pd.DataFrame({"gdp": [1.0, 2, 3]}, [1960, 1962, 1964])
    assert read(table, period=2).period == 1 and len(read(table, period=2).index) == 5
    with pytest.raises(mfg.ParameterError, match="8 quarters apart"):
        read_sample(Quarterly(), table, {"gdp": "Y"}, 2)
    with pytest.raises(mfg.ParameterError, match="may cover one period or several"):
        read_sample(mfg.KrusellSmith(), table, {"gdp": mfg.Observed("Y", average=True)})


@pytest.mark.parametrize(
    "header",
    ["sasdate,gdp\nTransform:,5", '"Title","Output"\n"CDID","gdp"\n"Unit","share"', ",gdp,,", "gdp,\ndate,gdp"],
)
def test_what_stands_around_a_header_is_left_out(tmp_path, header):
    (tmp_path / "data.csv").write_text(f"{header}\n" + pd.Series(VALUES, PERIODS).to_csv(header=False))
    assert is_the_sample(read(tmp_path / "data.csv"))


def test_workbooks_and_stata_files(tmp_path):
    table = pd.DataFrame({"date": PERIODS.to_timestamp(), "gdp": VALUES})
    table.to_stata(tmp_path / "data.dta", write_index=False, convert_dates={"date": "tq"})
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame([["gdp", "Real output"]]).to_excel(book, sheet_name="Notes", header=False, index=False)
        table.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
    assert is_the_sample(read(tmp_path / "data.dta")) and is_the_sample(read(tmp_path / "data.xlsx"))


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("wide.csv", b"Series,Code,2001,2002\ngdp,A,0.1,0.2\n", "across the top"),
        ("gap.csv", b"gdp,c\n1,2\n,\n3,4\n", "row=2: it is empty"),
        ("error.csv", b"gdp,c\n1,2\n#DIV/0!,4\n", "that is no number"),
        ("long.csv", b"date,gdp\n2005Q1,1,200\n", "more cells than the header"),
        ("book.csv", b"PK\x03\x04\x00\x00\x81\x00\x00", "cannot be read"),
        ("text.xlsx", b"date,gdp", "cannot be read"),
        ("empty.csv", b"", "it is empty"),
    ],
)
def test_a_file_that_is_no_table_of_series_is_refused(tmp_path, name, contents, message):
    (tmp_path / name).write_bytes(contents)
    with pytest.raises(mfg.ParameterError, match=message):
        read(tmp_path / name, period=0.25)


def test_the_table_of_a_sample_is_a_copy():
    sample = read(pd.DataFrame({"gdp": VALUES}, PERIODS))
    assert not np.shares_memory(sample.to_pandas().to_numpy(), sample.values)
