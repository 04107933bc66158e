"""Reads dates in the forms that statistical offices, spreadsheets and people write."""

from __future__ import annotations

import calendar
import datetime
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfgsolve.support import validation as check

#: Numbers in this range are years.
YEARS = (1500, 2500)
#: The days from which spreadsheets count, and from which Stata and SAS do. R counts from ten years later.
SPREADSHEETS, STATA = pd.Timestamp("1899-12-30"), pd.Timestamp("1960-01-01")
#: Data may reach so many years ahead, as projections do.
AHEAD = 15
#: A year of two digits has no other likely reading from this one up to the present.
EARLIEST_END = 1969
#: The months in a period, by its letter.
LETTERS = {"M": 1, "Q": 3, "H": 6, "S": 6}
#: A year with its month, quarter or half, once every separator is a hyphen.
PARTS = (
    r"(?P<year>\d{4}|\d\d)-?(?P<letter>[MQHS])-?(?P<part>\d\d?)",
    r"(?P<letter>[QHS])(?P<part>\d)-?(?P<year>\d{4}|\d\d)",
    r"(?P<part>\d)-?(?P<letter>[QHS])-?(?P<year>\d{4}|\d\d)",
)
#: The orders of day, month and year that pandas is given to try.
FORMATS = (
    *("%Y-%m-%d", "%m-%d-%Y", "%d-%m-%Y", "%y-%m-%d", "%m-%d-%y", "%d-%m-%y", "%m-%Y", "%Y%m%d"),
    *("%b-%Y", "%Y-%b", "%b%Y", "%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d", "%d%b%Y", "%b-%y", "%d-%b-%y", "%b-%d-%y"),
)
ROMAN = {"I": "1", "II": "2", "III": "3", "IV": "4"}
EXAMPLES = "write dates such as 2005Q1, 2005-01 or 2005-01-31"
FISCAL = "give a fiscal year a table of its own, indexed as by pd.period_range('2005', periods=n, freq='Y-JUN')"


class Dates(NamedTuple):
    """Periods of so many `months`, whose `ends` are counted in months since the year zero.

    A year ends with the month `anchor`. `loose` dates stand in the middle of long periods, and may mean fiscal ones.
    """

    ends: np.ndarray
    months: int
    anchor: int = 12
    loose: bool = False

    def within(self, months: int) -> np.ndarray:
        """Return the ends of the longer periods that hold these."""
        return self.ends + (self.anchor - self.ends) % months

    def periods(self) -> pd.PeriodIndex:
        """Return every period from the first to the last."""
        year, month = divmod(int(self.ends.min()) - self.months, 12)
        last = calendar.month_abbr[self.anchor].upper()
        frequency = {3: f"Q-{last}", 12: f"Y-{last}"}.get(self.months, f"{self.months}M")
        first = pd.Period(year=year, month=month + 1, freq="M").asfreq(frequency, "start")
        return pd.period_range(first, periods=np.ptp(self.ends) // self.months + 1, name="date")


def looks_dated(cell: object) -> bool:
    """Whether a cell can hardly be anything but a date."""
    pattern = r"\d{4} ?[-:/qmhs] ?[\dqmhsi]|[-/qh ]\d{4}$|\d[/.-]\w+[/.-]\d|^[a-z]{3}-\d\d$|^\d{4} [a-z]{3}$"
    return isinstance(cell, pd.Period) or bool(re.search(pattern, str(cell).strip().lower()))


def _full_years(name: str, years: np.ndarray) -> np.ndarray:
    """Give years of two digits their century. The data end before their longest gap, and not in the future."""
    if years.max() > 99:
        return years
    known, latest = np.unique(years), datetime.date.today().year + 1
    last = known[np.argmax(np.diff(known, append=known[0] + 100))]
    end = latest - (latest - last) % 100
    fix = f"this year may be {end} or {end + 100}; write years with four digits"
    check.require(end >= EARLIEST_END, name, f"{last:02d}", fix)
    return end - (last - years) % 100


def _stamped(years: np.ndarray, months: np.ndarray) -> Dates:
    """Return the periods that hold some months. They are as long as their spacing allows."""
    monthly = Dates(12 * years + months, 1)
    spacing = math.gcd(*np.diff(monthly.ends).tolist())
    length = next((each for each in (12, 6, 3) if spacing and spacing % each == 0), 1)
    return Dates(monthly.within(length), length, loose=length > 3 and months[0] % length > 1)


def _numbered(name: str, shown: object, years: np.ndarray, parts: np.ndarray, iso: bool = False) -> Dates:
    """Read years with parts that may be quarters or months. Those of `iso` dates, such as 2005-04, are months."""
    fiscal = len(years) > 1 and (parts == (years + 1) % 100).all()
    check.require(not fiscal, name, shown, f"these are fiscal years, which do not say when they end; {FISCAL}")
    check.require(parts.min() >= 1 and parts.max() <= 12, name, shown, f"these are no dates; {EXAMPLES}")
    if set(parts) == {1, 2, 3, 4} and np.ptp(years):
        return Dates(12 * years + 3 * parts, 3)
    fix = "the parts of these years may be quarters or months; write them as 2005Q1 or 2005M1"
    check.require(iso or parts.max() > 4, name, shown, fix)
    return _stamped(years, parts)


def _from_numbers(name: str, numbers: np.ndarray) -> Dates:
    whole, shown = np.floor(numbers + 1e-9).astype(int), numbers[:3]
    fractions, digits = np.round(numbers - whole, 6), {len(str(each)) for each in whole}
    if YEARS[0] <= numbers.min() and numbers.max() <= YEARS[1]:
        tenths, hundredths, twelfths = (np.round(count * fractions, 4) for count in (10, 100, 12))
        for parts, most in ((tenths, 4), (hundredths, 12)):
            if set(parts) <= set(range(1, most + 1)):
                return _numbered(name, shown, whole, parts.astype(int))
        monthly = np.abs(twelfths - twelfths.round()).max() < 0.1
        check.require(monthly, name, shown, f"these are no months; {EXAMPLES}")
        return _stamped(whole, twelfths.round().astype(int) + 1) if fractions.any() else Dates(12 * whole + 12, 12)
    if digits == {8}:
        return _from_days(name, shown, pd.Series(whole).astype(str))
    if digits == {6}:
        return _numbered(name, shown, *divmod(whole, 100))
    if digits == {5} and set(whole % 10) <= {1, 2, 3, 4} and np.diff(np.unique(whole)).min(initial=2) == 1:
        return _numbered(name, shown, *divmod(whole, 10))
    check.require(whole.max() < 100_000, name, shown, f"these are no dates; {EXAMPLES}")
    # Days are a spreadsheet's only if any later origin would put them far in the future.
    future = STATA + pd.Timedelta(days=whole.max()) > pd.Timestamp.today() + pd.DateOffset(years=AHEAD)
    check.require(future, name, shown, f"these may be days since 1900, 1960 or 1970; {EXAMPLES}")
    stamps = pd.to_datetime(whole, unit="D", origin=SPREADSHEETS)
    return _stamped(stamps.year.to_numpy(), stamps.month.to_numpy())


def _from_days(name: str, shown: Sequence[object] | np.ndarray, texts: pd.Series) -> Dates:
    """Read days, months and years in whichever order gives each row a month of its own."""
    tries = {form: pd.to_datetime(texts, format=form, errors="coerce") for form in FORMATS}
    readings = [
        _stamped(_full_years(name, years % 100) if "%y" in form else years, months)
        for form, years, months in _likeliest(tries)
    ]
    if not readings:
        nearest = max(tries.values(), key=pd.Series.count)
        odd = str(shown[min(int(nearest.isna().argmax()), len(shown) - 1)])
        raise check.refusal(name, odd, f"that is no date, or is unlike the others; {EXAMPLES}")
    same = all(np.array_equal(each.ends, readings[0].ends) for each in readings)
    check.require(same, name, str(shown[0]), "the day or the month may come first; write the dates as 2005-01-31")
    return readings[0]


def _likeliest(tries: dict[str, pd.Series]) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Return the format, years and months of those tries that fit every row, and tell the most months apart."""
    fitting = {form: stamps.dt for form, stamps in tries.items() if stamps.notna().all()}
    counts = {form: each.to_period("M").nunique() for form, each in fitting.items()}
    best = [form for form in counts if counts[form] == max(counts.values())]
    return [(form, fitting[form].year.to_numpy(int), fitting[form].month.to_numpy(int)) for form in best]


def _from_text(name: str, shown: list[str]) -> Dates:
    texts = pd.Series(shown, dtype=object).str.upper().str.strip(" '")
    texts = texts.str.replace(r"[T ]\d{1,2}:\d\d(:[\d.]+)?( ?[AP]M)?(Z| ?UTC| ?[+-][\d:]+)?$", "", regex=True)
    if texts.str.fullmatch(r"-?\d+([.,]\d{1,3}|\.\d{5,})?|\d{4}[.,]\d+").all():
        return _from_numbers(name, texts.str.replace(",", ".").to_numpy(float))
    words = [text for text in shown if not re.search(r"\d", text)]
    check.require(not words, name, words and words[0], f"that is no date; delete its row, or {EXAMPLES}")
    iso = texts.str.fullmatch(r"\d{4}[-/]\d\d").all()
    texts = texts.str.replace(r"[-–:/.,_'\s]+", "-", regex=True).str.strip("-")
    texts = texts.str.replace(r"(?<=\d{4})-(I{1,3}|IV)$", lambda found: f"Q{ROMAN[found[1]]}", regex=True)
    texts = texts.str.replace(r"(?<=[A-Z]{3})[A-Z]+", "", regex=True)
    fiscal = texts.str.match("FY").any()
    check.require(not fiscal, name, shown[0], f"these are fiscal years, which do not say when they end; {FISCAL}")
    if texts.str.fullmatch(r"\d{4}-\d\d?").all():
        years, parts = texts.str.split("-", expand=True).to_numpy(int).T
        return _numbered(name, shown[:3], years, parts, iso)
    found = max((texts.str.extract(f"^{pattern}$") for pattern in PARTS), key=lambda each: each.year.count())
    if not found.year.count():
        return _from_days(name, shown, texts)
    months = found.letter.map(LETTERS)
    last = months * found.part.astype(float)
    odd = [text for text, fits in zip(shown, (months == months.mode()[0]) & last.between(1, 12)) if not fits]
    check.require(not odd, name, odd and odd[0], f"that is no date, or is unlike the others; {EXAMPLES}")
    return Dates(12 * _full_years(name, found.year.to_numpy(int)) + last.to_numpy(int), int(months[0]))


def _from_periods(periods: pd.PeriodIndex) -> Dates:
    first, last = (periods.asfreq("M", side) for side in ("start", "end"))
    if isinstance(periods.freq, pd.offsets.Day | pd.offsets.Week):
        return _stamped(last.year.to_numpy(), last.month.to_numpy())
    months = (last[0] - first[0]).n + 1
    # Quarters and years say when a year ends. Runs of months follow the calendar if they fit it.
    anchor = getattr(periods.freq, "startingMonth", getattr(periods.freq, "month", last[0].month % months or 12))
    return Dates((12 * last.year + last.month).to_numpy(), months, anchor)


def read_dates(name: str, values: Sequence[object]) -> Dates:
    """Return the period of each row. The spacing of timestamps gives its length, wherever in it they stand."""
    if all(isinstance(each, pd.Period) for each in values):
        return _from_periods(pd.PeriodIndex(values))
    return _from_text(name, [str(each) for each in values])
