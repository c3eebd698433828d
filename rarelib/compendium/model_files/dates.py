"""Dates as people and programs write them."""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np

from rarelib.compendium.model_files.cells import Cell

SAMPLE = 60  # rows that show what a column holds
ORDERS = ("dmy", "mdy", "ymd")
HEADING = re.compile(
    r"(.*[ _<]|data)?(dat(es?|a|um|etime)|time(stamp)?|day|week|month|quarter|year|period)>?", re.I
)
_MONTHS = ("jan", "feb", "m[aä]?r", "apr", "ma[iy]", "jun", "jul", "aug", "sep", "o[ck]t", "nov", "de[cz]")
_CLOCK = re.compile(r"[ t,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?.*")
_FILLERS = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|m)(?![a-z])")
# A month that was written as a word is marked with an M, and then leaves no doubt about the order.
_FORMATS = {
    "%Y %m %d|%d M%m %Y|M%m %d %Y|%Y M%m %d|%d M%m %y|M%m %d %y|%Y %m|%m %Y|M%m %Y|M%m %y|%Y": ORDERS,
    "%d %m %Y|%d %m %y": ("dmy",),
    "%m %d %Y|%m %d %y": ("mdy",),
    "%y %m %d": ("ymd",),
}


@lru_cache(maxsize=2**16)
def moments(text: str) -> dict[str, datetime]:
    """Return the local time that `text` stands for, under each order of day, month and year with which it is one.

    >>> {order: f"{moment:%b %d}" for order, moment in moments("3/2/2024 16:00").items()}
    {'dmy': 'Feb 03', 'mdy': 'Mar 02'}
    """
    if re.fullmatch(r"\d{5}(\.\d+)?", text):  # A spreadsheet counts days.
        return dict.fromkeys(ORDERS, datetime(1899, 12, 30) + timedelta(float(text)))
    if re.fullmatch(r"\d{9,10}(\d{3})?", text):  # Unix counts seconds or milliseconds.
        seconds = int(text) / (1000 if len(text) > 10 else 1)
        return dict.fromkeys(ORDERS, datetime(1970, 1, 1) + timedelta(seconds=seconds))
    if re.fullmatch(r"[^-/]*\d[.,]\d+", text) and text.count(".") < 2:
        return {}
    day, *clock = _CLOCK.split(text.lower())
    hour, minute, second, half = clock[:4] or [0, 0, 0, None]
    time = timedelta(0, 3600 * (int(hour) % 12 + 12 * (half == "pm") if half else int(hour)))
    time += timedelta(minutes=int(minute), seconds=float(second or 0))
    day = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)?$", r"\1 \2 \3", _FILLERS.sub(" ", day))
    day = re.sub(r"q([1-4])", lambda quarter: f" {3 * int(quarter[1])} ", day)
    for number, month in enumerate(_MONTHS if day.islower() else (), 1):
        day = re.sub(f"{month}[a-z]*", f" M{number} ", day)
    day, found = re.sub(r"[-/., ]+", " ", day).strip(), dict[str, datetime]()
    for formats, orders in _FORMATS.items():
        for format in formats.split("|"):
            with contextlib.suppress(ValueError):
                moment = datetime.strptime(day, format) + time
                past = 100 * ("%y" in format and moment.year > datetime.now().year + 1)  # 65 is 1965.
                found |= dict.fromkeys(orders, moment.replace(moment.year - past))
                break
    return found


def date_column(grid: np.ndarray) -> int | None:
    """Return which column of a grid of text holds dates, if any does. Plain numbers need a heading to count."""
    best, most = None, (False, 1)
    for j, column in enumerate(grid[:SAMPLE].T):
        headed = any(HEADING.fullmatch(text) for text in column)
        if headed or j < 3 or j == grid.shape[1] - 1:
            texts = [text for text in column if headed or not re.fullmatch(r"\d{5}(\.\d+)?", text)]
            count = sum(bool(moments(text)) for text in texts)
            if count > 1 and 2 * count > sum(map(bool, column)) - 3 and (headed, count) > most:
                best, most = j, (headed, count)
    return best


def read_dates(cells: Sequence[Cell], order: str | None) -> list[datetime]:
    """Return the dates in the cells, in the given order of day, month and year or else in the one that fits all."""
    if order not in (None, *ORDERS):
        raise ValueError(f"date_order must be one of {', '.join(ORDERS)}; got {order!r}")
    fitting = [order] if order else list(ORDERS)
    for cell in cells:
        if not moments(cell.text).keys() & fitting:
            raise ValueError(f"{cell} is not a date in the order {' or '.join(fitting)}, as the others are")
        fitting = [name for name in fitting if name in moments(cell.text)]
    if len(fitting) > 1 and "-" not in cells[0].text:  # A short year comes first only between hyphens.
        fitting = [name for name in fitting if name != "ymd"]
    for cell in cells:
        if len({moments(cell.text)[name] for name in fitting}) > 1:
            dates = " or ".join(f"{moments(cell.text)[name]:%d %B %Y}" for name in fitting)
            options = " or ".join(f"date_order={name!r}" for name in fitting)
            raise ValueError(f"{cell} may be {dates}; say which with {options}")
    found = [moments(cell.text)[fitting[0]] for cell in cells]
    days = [datetime(moment.year, moment.month, moment.day) for moment in found]
    # The time of day matters only if most days have several.
    return found if 3 * len(set(days)) < 2 * len(set(found)) else days
