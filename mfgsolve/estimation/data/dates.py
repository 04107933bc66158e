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

#: Whole numbers in the first range are years, and those in the second a spreadsheet's count of days from its origin.
YEARS, SERIAL, ORIGIN = (1500, 2500), (2501, 99_999), "1899-12-30"
#: Years of two digits are put in the century in which the last of them is no later than this.
LATEST = 2060
NAMES = {name.lower(): month for month, name in enumerate(calendar.month_abbr) if name}
ROMAN = {"I": "1", "II": "2", "III": "3", "IV": "4"}
EXAMPLES = "write dates such as 2005Q1, 2005-01 or 2005-01-31"


class Dates(NamedTuple):
    """The number of each row's period since the year zero, and the months in one period."""

    numbers: np.ndarray
    months: int

    def periods(self, count: int) -> pd.PeriodIndex:
        """Return so many periods from the first on."""
        year, month = divmod(int(self.numbers.min()) * self.months, 12)
        first = pd.Period(year=year, month=month + 1, freq="M").asfreq({1: "M", 3: "Q", 12: "Y"}[self.months])
        return pd.period_range(first, periods=count, name="date")


def _dates(years: Sequence[int] | np.ndarray, months: Sequence[int] | np.ndarray, stated: int = 1) -> Dates:
    """Return the periods that hold some months. They are as long as their spacing allows, and at least `stated`."""
    years = np.array(years)
    if years.max() < 100:
        # The history has its gap where the years are furthest apart.
        known = np.unique(years)
        last = known[np.argmax(np.diff(known, append=known[0] + 100))]
        years = LATEST - (LATEST - last) % 100 - (last - years) % 100
    numbers = 12 * years + np.array(months) - 1
    spacing = math.gcd(*(numbers - numbers.min()).tolist())
    length = max(stated, next((each for each in (12, 3) if spacing and spacing % each == 0), 1))
    return Dates(numbers // length, length)


def _numbered(name: str, pairs: np.ndarray) -> Dates:
    """Read (year, part), where the parts may be quarters or months."""
    years, parts = pairs.T
    check.require(parts.min() >= 1 and parts.max() <= 12, name, pairs[parts.argmax()], f"that is no date; {EXAMPLES}")
    fix = "its parts of one year may be quarters or months; write them as 2005Q1 or 2005M1"
    check.require(parts.max() > 4 or np.ptp(years), name, pairs[0], fix)
    return _dates(years, 3 * parts, 3) if parts.max() <= 4 else _dates(years, parts)


def _three_numbers(name: str, texts: list[str], numbers: np.ndarray) -> Dates:
    """Read days, months and years in whichever order gives each row a month of its own."""
    long = numbers.max(0) > 99
    orders = [(0, 1, 2)] if long[0] else [(2, 0, 1), (2, 1, 0)] + [(0, 1, 2)] * ("-" in texts[0] and not long[2])
    valid = [
        (y, m)
        for y, m, d in orders
        if numbers[:, [m, d]].min() >= 1 and numbers[:, m].max() <= 12 and numbers[:, d].max() <= 31
    ]
    check.require(valid, name, texts[0], f"no one order of day, month and year fits all the dates; {EXAMPLES}")
    readings = [_dates(numbers[:, y], numbers[:, m]) for y, m in valid]
    most = max(len(set(each.numbers)) for each in readings)
    first, *others = (each for each in readings if len(set(each.numbers)) == most)
    same = all(each.months == first.months and np.array_equal(each.numbers, first.numbers) for each in others)
    check.require(same, name, texts[0], "the day or the month may come first; write the dates as 2005-01-31")
    return first


def _from_numbers(name: str, numbers: np.ndarray) -> Dates:
    whole, parts = np.floor(numbers + 1e-9).astype(int), np.round(numbers % 1, 6) % 1
    if YEARS[0] <= numbers.min() and numbers.max() <= YEARS[1]:
        if set(parts) <= {0.1, 0.2, 0.3, 0.4}:
            return _dates(whole, np.round(30 * parts).astype(int), 3)
        months = np.round(12 * parts)
        check.require(np.abs(12 * parts - months).max() < 0.1, name, numbers[:3], f"these are no months; {EXAMPLES}")
        return _dates(whole, months.astype(int) + 1, 1 if months.any() else 12)
    if SERIAL[0] <= numbers.min() and numbers.max() <= SERIAL[1]:
        if set(whole % 10) == {1, 2, 3, 4} and np.ptp(whole) < 3 * len(whole):
            return _dates(whole // 10, 3 * (whole % 10), 3)
        stamps = pd.to_datetime(whole, unit="D", origin=ORIGIN)
        return _dates(stamps.year, stamps.month)
    digits = {len(str(each)) for each in whole}
    check.require(digits in ({6}, {8}), name, numbers[:3], f"these are no dates; {EXAMPLES}")
    return (
        _numbered(name, np.column_stack(divmod(whole, 100)))
        if digits == {6}
        else _dates(whole // 10_000, whole // 100 % 100)
    )


def _from_text(name: str, texts: list[str]) -> Dates:
    shown, texts = (
        texts,
        [re.sub(r"[T ]\d{1,2}:\d\d(:[\d.]+)?( ?[AP]M)?(Z| ?[+-][\d:]+)?$", "", text.upper()) for text in texts],
    )
    texts = [re.sub(r"(?<=\d{4})[-:. ]+(I{1,3}|IV)$", lambda found: f"Q{ROMAN[found[1]]}", text) for text in texts]
    forms = {
        "quarter": r"(?P<year>\d{4})[-:/._ ]*Q ?(?P<part>[1-4])",
        "quarter first": r"Q(?P<part>[1-4])[-/' ]*(?P<year>\d{4}|\d\d)",
        "ordinal quarter": r"(?P<part>[1-4]) ?Q[-/' ]*(?P<year>\d{4}|\d\d)",
        "month": r"(?P<year>\d{4})[-:_ ]*M(?P<part>0?[1-9]|1[0-2])",
        "numbered": r"(?P<year>\d{4})[-:/ ] ?(?P<part>\d\d?)",
        "month first": r"(?P<part>0?[1-9]|1[0-2])[-/.](?P<year>\d{4})",
        "number": r"\d{4,8}([.,]\d+)?",
        "three": r"(\d{1,4})[-/. ]+(\d\d?)[-/. ]+(\d{1,4})\.?",
        "name": rf".*\b(?P<part>{'|'.join(NAMES).upper()})[A-Z]*\b.*",
    }
    matches = {form: [re.fullmatch(pattern, text) for text in texts] for form, pattern in forms.items()}
    form = max(matches, key=lambda each: sum(map(bool, matches[each])))
    odd = [text for text, match in zip(shown, matches[form]) if not match or not re.search(r"\d", text)]
    check.require(not odd, name, odd[:1], f"that is no date, or is unlike the others; {EXAMPLES}")
    found = [match for match in matches[form] if match]
    if form == "number":
        return _from_numbers(name, np.array([float(text.replace(",", ".")) for text in texts]))
    if form == "three":
        return _three_numbers(name, shown, np.array([match.groups() for match in found], int))
    if form == "name":
        years = [int((re.findall(r"\d{4}", text) or re.findall(r"\d+", text))[-1]) for text in texts]
        return _dates(years, [NAMES[match["part"].lower()] for match in found])
    pairs = np.array([(match["year"], match["part"]) for match in found], int)
    if form == "numbered":
        return _numbered(name, pairs)
    return _dates(pairs[:, 0], 3 * pairs[:, 1], 3) if "quarter" in form else _dates(*pairs.T)


def read_dates(name: str, values: Sequence[object]) -> Dates:
    """Return the period of each row. The spacing of timestamps gives its length, wherever in it they stand."""
    if all(isinstance(each, pd.Period) for each in values):
        periods = pd.PeriodIndex(values)
        ends, stated = periods.asfreq("M", "end"), {"Y": 12, "Q": 3}.get(periods.freqstr[0], 1)
        dates = _dates(ends.year, ends.month, stated)
    elif all(isinstance(each, datetime.date) for each in values):
        years, months = zip(*((each.year, each.month) for each in values))  # type: ignore[attr-defined]
        dates = _dates(years, months)
    elif all(isinstance(each, int | float | np.number) for each in values):
        dates = _from_numbers(name, np.array(values, float))
    else:
        dates = _from_text(name, [str(each).strip().strip("'") for each in values])
    twice = np.flatnonzero(pd.Index(dates.numbers).duplicated())
    fix = (
        "its period has another row too; give one row for each month, quarter or year, and average days or weeks first"
    )
    check.require(not twice.size, name, str(values[twice[0]]) if twice.size else None, fix)
    return dates
