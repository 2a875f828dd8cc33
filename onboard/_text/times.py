"""Dates and times as people write them, to the nanosecond.

`datetime` keeps only microseconds, so it reads the date and the seconds are read as a `Decimal`.
The parsers raise `ValueError` with a clause that follows the quoted text in a message.
"""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time
from decimal import Decimal

_TIME = re.compile(
    r"(?:(?P<date>.*?)(?:T|,? +))??(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" *(?P<half>[AP]M)? *(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")


def has_date(text: str) -> bool:
    """Whether the text is a time of day with a date before it."""
    return bool((match := _TIME.fullmatch(text)) and match["date"])


def has_zone(text: str) -> bool:
    """Whether the text is a time that states its own offset from UTC."""
    return bool((match := _TIME.fullmatch(text)) and (match["utc"] or match["sign"]))


def time_of_day_ns(text: str) -> int:
    """The time since midnight UTC, which a zone's offset may take outside the day. A date is ignored."""
    if not (match := _TIME.fullmatch(text)):
        raise ValueError("which is not a time such as 13:18:41")
    offset_min = 60 * int(match["hours"] or 0) + int(match["minutes"] or 0)
    minutes = 60 * _hour(match) + int(match["minute"]) + (offset_min if match["sign"] == "-" else -offset_min)
    return minutes * 60 * 10**9 + int(Decimal((match["second"] or "0").replace(",", ".")) * 10**9)


def written_time_ns(text: str, day_first: bool | None = None) -> int:
    """A date and a time of day as nanoseconds since 1970. It is UTC unless it gives an offset."""
    match = _TIME.fullmatch(text.strip())
    if not match or not match["date"]:
        raise ValueError("which is not a date and time such as 2026-05-04T10:30:00.25Z")
    try:
        midnight = datetime.combine(_date(match["date"], day_first), time(), UTC)
        time(_hour(match), int(match["minute"]))  # refuses 25:61
    except ValueError as error:
        raise ValueError(f"which cannot be read ({error}): write it as 2026-05-04T10:30:00.25Z") from None
    return int(midnight.timestamp()) * 10**9 + time_of_day_ns(match[0])


def wire_time_ns(text: str) -> int:
    """As `written_time_ns`, for a time that the wire must be able to carry."""
    if not 0 < (t_ns := written_time_ns(text)) < 2**62:
        raise ValueError("which is not between the years 1970 and 2116")
    return t_ns


def is_day_first(cells: list[str]) -> bool | None:
    """Whether dates such as 01/02/2026 put the day first, if any of them shows it."""
    for cell in cells:
        match = re.match(r"(\d\d?)[-/](\d\d?)[-/]\d", cell)
        if match and max(int(match[1]), int(match[2])) > 12:
            return int(match[1]) > 12
    return None


def utc_text(t_ns: int) -> str:
    """ISO 8601, to the millisecond."""
    if not 0 <= t_ns < 2**63:
        return f"{t_ns:.3g} ns"
    return f"{datetime.fromtimestamp(t_ns // 10**9, UTC):%Y-%m-%dT%H:%M:%S}.{t_ns // 10**6 % 1000:03}Z"


def _hour(match: re.Match[str]) -> int:
    hour = int(match["hour"])
    return hour % 12 + 12 * (match["half"].upper() == "PM") if match["half"] else hour


def _date(text: str, day_first: bool | None) -> date:
    if match := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)", text):
        return date(*(int(part) for part in match.groups() if part))
    if match := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4})", text):
        one, two, year = int(match[1]), int(match[3]), int(match[4])
        if match[2] != "." and day_first is None and one != two:
            raise ValueError("the day and the month could be either way round")
        return date(year, two, one) if day_first or match[2] == "." else date(year, one, two)
    for form in _NAMED_MONTHS:
        with suppress(ValueError):
            return datetime.strptime(" ".join(re.findall(r"\w+", text)), form).date()
    raise ValueError("the date is in no known form")
