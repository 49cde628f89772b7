"""From cells to times, and from times to text."""

import calendar
import logging
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp_jax.errors import InputError, listing
from nsgp_jax.io import zones
from nsgp_jax.io.headings import key, word
from nsgp_jax.io.numbers import MISSING, Fault, is_number, read_numbers
from nsgp_jax.io.options import Options
from nsgp_jax.io.table import Table, distinct, first_of, label
from nsgp_jax.io.units import stated_unit

log = logging.getLogger("nsgp_jax")

_CLOCK = re.compile(
    r"(?P<day>.+?)[T ,]+(?P<hour>\d\d?)(?P<rest>:\d\d(:\d\d([.,]\d+)?)?) ?(?P<half>[AP]M)?"
    r" ?(?P<zone>Z|UTC|GMT|[+-]\d\d(:?\d\d)?)?",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+\d{4}\b")
_SEASON = re.compile(r"(\d{4})[-/\u2013](\d\d)")
_NUMBERED_PERIOD = re.compile(r"\d{4}[-/\u2013]\d\d?")
_OTHER_PERIOD = re.compile(r".*(season|winter|week|quarter|semester|trimester|dekad|pentad)|wk|qtr")
_DATE_LIKE = re.compile(r"\d+[-/.]\d+[-/.]\d+|\d+[-/ ][A-Za-z]{3}[-/ ]\d+|[A-Za-z]{3}-\d\d$")
_FORMATS = ["%Y %m %d", "%Y %m", "%m %Y"] + [
    form.replace("%b", month)
    for form in ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %Y", "%Y %b", "%d%b%Y")
    for month in ("%b", "%B")
]
DAYS_OF_YEAR = ("doy", "dayofyear", "yday", "jday", "julianday")
HOURS = (
    *("hour", "hr", "hh", "hhmm", "hourofday", "hourending", "hourbeginning", "hourutc"),
    *("hourlocal", "starthour", "timelocal", "localtime", "timeofday", "timeutc", "timegmt"),
    *("starttime", "sampletime", "hora", "heure", "stunde", "uhrzeit"),
)
MINUTES = ("minute", "min", "mi", "mn")
SECONDS = ("second", "sec", "ss")
_ORDERS = {"dmy": "%d %m %Y", "mdy": "%m %d %Y"}


def time_labels(times: ArrayLike) -> list[str]:
    """Return times as text. Dates are ISO 8601, all cut to the coarsest unit that loses nothing."""
    array = np.asarray(times)
    if array.dtype.kind != "M":
        return [time if isinstance(time, str) else label(time) for time in array.tolist()]
    units: tuple[Any, ...] = ("M", "D", "m", "s")
    unit = next((u for u in units if (array.astype(f"datetime64[{u}]") == array).all()), None)
    return np.datetime_as_string(array, unit=unit).tolist()


def read_times(
    table: Table, columns: Sequence[int], options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct times in order, and each row's position among them."""
    times, position = _as_written(table, columns, options)
    zone = zones.zone_column(table, options)
    if zone is None or times.dtype.kind != "M" or not _are_local(table, columns, times):
        return times, position
    return np.unique(zones.to_utc(table, zone, times[position]), return_inverse=True)


def _are_local(table: Table, columns: Sequence[int], times: np.ndarray) -> bool:
    """Say whether dates have a time of day, and nothing in them or their headings gives a zone."""
    if any(re.search("(?i)utc|gmt", table.header[c] + stated_unit(table, c)) for c in columns):
        return False
    cells = [table.columns[column][0] for column in columns]
    clocks = [re.search(r"\d:\d\d[\d:.,]* ?([AP]M)?(.*)", label(cell).upper()) for cell in cells]
    if any(clock and clock[2] for clock in clocks):
        return False
    # In a spreadsheet or pandas a plain date is its midnight, so only text can show a clock.
    written = any(
        clock and isinstance(cell, str | bytes) for clock, cell in zip(clocks, cells, strict=True)
    )
    hourly = any(word(table, column) in HOURS for column in columns)
    return written or hourly or bool((times != times.astype("datetime64[D]")).any())


def _as_written(
    table: Table, columns: Sequence[int], options: Options
) -> tuple[np.ndarray, np.ndarray]:
    if len(columns) > 1 and not _spell_a_date(table, columns):
        return _refined(table, columns, options)
    codes, cells = distinct(_joined(table, columns))

    def fault(code: int, cause: str) -> InputError:
        return table.error(first_of(codes == code), columns[0], cause)

    texts = [label(cell) for cell in cells]
    for code, text in enumerate(texts):
        if text.casefold() in MISSING:
            raise fault(code, "the time is missing; fill it in or delete the row")
    numeric = all(map(is_number, texts)) and options.date_format is None
    if numeric and not all(map(_is_compact_date, texts)):
        return np.unique(_numeric_times(table, columns[0], options), return_inverse=True)
    if (
        options.date_format is None
        and len(columns) == 1
        and _are_no_months(table, columns[0], texts)
    ):
        log.info(
            "%s: times such as %s in column %r are kept as labels, as by --date-format text. If "
            "they are months, give --date-format %s",
            table.name,
            texts[0],
            table.header[columns[0]],
            f"%Y{texts[0][4]}%m",
        )
    elif (
        options.date_format != "text"
        and table.described.get(columns[0], {}).get("labels") is not True
    ):
        dates = _dates(cells, texts, options, fault)
        if dates is not None:
            times, positions = np.unique(dates, return_inverse=True)
            return times, positions[codes]
    times, positions = _as_labels(table, texts)
    return times, positions[codes]


def _are_no_months(table: Table, column: int, texts: Sequence[str]) -> bool:
    """Say whether times spelled like months are seasons, or other periods by their heading."""
    if _OTHER_PERIOD.fullmatch(word(table, column)):
        return all(map(_NUMBERED_PERIOD.fullmatch, texts))
    return len(set(texts)) > 1 and are_seasons(texts)


def are_seasons(texts: Sequence[str]) -> bool:
    """Say whether each time is a year and the next, as 2007-08 is. Few months could pass."""
    spans = (_SEASON.fullmatch(text) for text in texts)
    return all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans)


def _as_labels(table: Table, texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    ordered = sorted(set(texts), key=_natural)
    log.info("%s: the times are read as labels, in the order %s", table.name, listing(ordered))
    return np.array(ordered), pd.Index(ordered).get_indexer(texts)


def _spell_a_date(table: Table, columns: Sequence[int]) -> bool:
    """Say whether columns are a year, month and day, or a date and a time such as 13:30."""
    words = [word(table, column) for column in columns]
    if len(words) == 2 and words[1] == "time" and words[0] in ("date", "datum", "day"):
        return ":" in label(table.columns[columns[1]][0])
    usual = (("year", "yr"), ("month", "mon", "mo"), ("day", "dy"))
    return len(words) <= 3 and all(a in b for a, b in zip(words, usual, strict=False))


def _refined(
    table: Table, columns: Sequence[int], options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Add the last column to the time that the others give: a day of the year, or of the clock."""
    *coarse, last = columns
    heading, before = word(table, last), word(table, coarse[-1])
    times, position = _as_written(table, coarse, options)
    for row in np.flatnonzero([text.casefold() in MISSING for text in table.labels(last)])[:1]:
        raise table.error(row, last, "the time is missing; fill it in or delete the row")
    daily = heading in (*DAYS_OF_YEAR, "day")
    if times.dtype.kind == "i" and before in ("year", "yr") and heading in DAYS_OF_YEAR:
        start = (times[position] - 1970).astype("datetime64[Y]")
        length = ((start + np.timedelta64(1, "Y")).astype("datetime64[D]") - start).astype(int)
        seconds = 86400 * (_counts(table, last, options, 1, length + 1) - 1)
    elif times.dtype.kind != "M" or (before in ("month", "mon", "mo", "yearmonth") and not daily):
        names = np.array(time_labels(times), dtype=object)[position]
        parts = names + f" {key(table.header[last])} " + table.labels(last)
        return _as_labels(table, parts.tolist())
    else:
        start = times[position]
        if daily:
            days = _counts(table, last, options, 1, 32 if heading == "day" else 367)
            start = start if heading == "day" else start.astype("datetime64[Y]")
            seconds = 86400 * (days - 1)
        elif heading in MINUTES + SECONDS:
            seconds = (60 if heading in MINUTES else 1) * _counts(table, last, options, 0, 60)
        else:
            seconds = _time_of_day(table, last, options)
    moments = start.astype("datetime64[s]") + np.round(seconds).astype("timedelta64[s]")
    return np.unique(moments, return_inverse=True)


def _counts(table: Table, column: int, options: Options, low: int, past: ArrayLike) -> np.ndarray:
    """Return a column of days, hours, minutes or seconds, from `low` and under `past`."""
    numbers = read_numbers(table, [column], options, "degrees")[:, 0]
    for row in np.flatnonzero((numbers < low) | (numbers >= np.asarray(past)))[:1]:
        raise table.error(row, column, f"{numbers[row]:g} is out of range; correct it")
    return numbers


def _time_of_day(table: Table, column: int, options: Options) -> np.ndarray:
    """Return seconds from midnight, from hours such as 8, 0830, 8:30 or 8 PM."""
    codes, texts = distinct(table.labels(column))
    if all(map(is_number, texts)):
        if not any(re.fullmatch(r"\d{3,4}", text) for text in texts):
            return 3600 * _counts(table, column, options, 0, 25)
        texts = [f"{text[:-2] or 0}:{text[-2:]:0>2}" for text in texts]
    seconds = []
    for code, text in enumerate(texts):
        clock = re.sub(r"(?i)^(\d\d?) ?(h|(?=[ap]m))", r"\1:00", text)
        moment = _parse(f"1970-01-01 {clock}", "dmy", None)
        if moment is None:
            cause = f"{text!r} is not a time of day; correct it, or give --ignore-column"
            raise table.error(first_of(codes == code), column, cause)
        seconds.append(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    return np.array(seconds)[codes]


def _joined(table: Table, columns: Sequence[int]) -> np.ndarray:
    """Join a date with its time of day, or a year with its month and day."""
    if len(columns) == 1:
        return table.columns[columns[0]]
    parts = [table.labels(column) for column in columns]
    if word(table, columns[-1]) == "time":
        days = [re.sub(r"[T ]00:00:00[.0]*$", "", day) for day in parts[0]]
        return np.array(days, dtype=object) + " " + parts[1]
    return np.array(["-".join(row) for row in zip(*parts, strict=True)], dtype=object)


def _numeric_times(table: Table, column: int, options: Options) -> np.ndarray:
    numbers = read_numbers(table, [column], options, "coordinate")[:, 0]
    if ((numbers > 10_000) & (numbers < 60_000)).all():
        log.warning(
            "%s: the times are read as plain numbers, such as %g. If they are a spreadsheet's "
            "dates, format the column as dates and save it again",
            table.name,
            numbers[0],
        )
    whole = (numbers == np.round(numbers)).all() and abs(numbers).max() < 2**53
    return numbers.astype(np.int64) if whole else numbers


def is_plain_number(text: str) -> bool:
    """Say whether a time is a number that spells no date."""
    return is_number(text) and not _is_compact_date(text)


def _is_compact_date(text: str) -> bool:
    """Say whether text that passes for a number is a date: 19870603, or 06.1987."""
    year, month = r"(18|19|20|21)\d\d", "(0[1-9]|1[0-2])"
    return re.fullmatch(rf"{year}{month}([0-2]\d|3[01])|{month}\.{year}", text) is not None


def _natural(text: str) -> tuple[list[Any], str]:
    """Sort t2 before t10, and months by the calendar."""
    for months in (calendar.month_abbr, calendar.month_name):
        if text.title() in months:
            return ["", list(months).index(text.title())], text
    parts = re.split(r"(\d+)", text)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], text


def _dates(cells: list[Any], texts: list[str], options: Options, fault: Fault) -> np.ndarray | None:
    """Return the cells as dates, or None if they are all plain labels."""
    order = options.date_order or ("dmy" if options.date_format else _day_order(texts, fault))
    moments = [
        pd.Timestamp(cell).to_pydatetime(warn=False)
        if isinstance(cell, date | np.datetime64)
        else _parse(text, order, options.date_format)
        for cell, text in zip(cells, texts, strict=True)
    ]
    dates = [moment for moment in moments if moment is not None]
    if len(dates) < len(moments):
        unread = [code for code, moment in enumerate(moments) if moment is None]
        if dates or options.date_format or any(map(_DATE_LIKE.match, texts)):
            raise fault(
                unread[0],
                f"{texts[unread[0]]!r} is not a date that can be read for certain; correct it, or "
                "give its form, as in --date-format %d/%m/%y (--date-format text keeps labels)",
            )
        numeric = [is_number(text) for text in texts]
        if any(numeric):
            code = numeric.index(False)
            raise fault(
                code,
                f"{texts[code]!r} is not a number, as other times are; correct it, or give "
                "--date-format text to read all the times as labels",
            )
        return None
    zoned = [moment.tzinfo is not None for moment in dates]
    if len(set(zoned)) > 1:
        raise fault(zoned.index(not zoned[0]), "only some times have a time zone; give all or none")
    if zoned[0]:
        dates = [moment.astimezone(UTC).replace(tzinfo=None) for moment in dates]
    exact = np.array(dates, dtype="datetime64[us]")
    seconds = (exact + np.timedelta64(500, "ms")).astype("datetime64[s]")
    if len(np.unique(seconds)) < len(np.unique(exact)):
        raise fault(first_of(seconds != exact), "times under a second apart must be plain numbers")
    return seconds


def _day_order(texts: list[str], fault: Fault) -> str:
    """Tell day-first from month-first dates by a number above 12, and never by guessing."""
    pairs = {
        code: (int(match[1]), int(match[2]))
        for code, text in enumerate(texts)
        if (match := _YEAR_LAST.match(text))
    }
    for first, second in pairs.values():
        if max(first, second) > 12:
            return "dmy" if first > 12 else "mdy"
    for code, (first, second) in pairs.items():
        if first != second:
            raise fault(
                code,
                f"{texts[code]!r} could have the day or the month first; say which with "
                "--date-order dmy or --date-order mdy",
            )
    return "dmy"


def _parse(text: str, order: str, form: str | None) -> datetime | None:
    if form is not None:
        return _strptime(text, [form])
    if is_number(text):
        return _strptime(text, ["%Y%m%d", "%m.%Y"]) if _is_compact_date(text) else None
    clock = _CLOCK.fullmatch(text)
    words = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", clock["day"] if clock else text)
    words = re.sub(r"[-/., ]+", " ", re.sub(r"\bSept\b", "Sep", words)).strip()
    day = _strptime(words, [*_FORMATS, _ORDERS[order]])
    if day is None or clock is None:
        return day
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].upper() == "PM")
    zone = re.sub("UTC|GMT", "Z", (clock["zone"] or "").upper())
    try:  # Monitoring networks write midnight as 24:00.
        moment = datetime.fromisoformat(f"{day.date()}T{hour % 24:02}{clock['rest']}{zone}")
    except ValueError:
        return None
    return moment + timedelta(days=hour // 24) if hour <= 24 else None


def _strptime(text: str, forms: list[str]) -> datetime | None:
    for form in forms:
        try:
            return datetime.strptime(text, form)
        except (ValueError, re.error):
            continue
    return None
