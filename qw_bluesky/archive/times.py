"""Times as people give them."""

import re
import time
from datetime import date, datetime, timedelta

TimeLike = str | date | float

_DAYS_BACK = {"today": 0, "yesterday": 1}
_AGO = re.compile(
    r"(\d+(?:\.\d+)?) ?(m(?:in|inutes?)?|h(?:ours?)?|d(?:ays?)?|w(?:eeks?)?)(?: ago)?"
)
_SECONDS = {"m": 60, "h": 3600, "d": 86400, "w": 604800}


def span(when: TimeLike) -> tuple[float, float]:
    """The Unix times at which `when` begins and ends. Days are local."""
    try:
        found = _parse(" ".join(when.lower().split())) if isinstance(when, str) else when
        if isinstance(found, datetime):
            found = found.to_pydatetime() if hasattr(found, "to_pydatetime") else found
            return found.timestamp(), found.timestamp()
        if isinstance(found, date):
            midnight = datetime(found.year, found.month, found.day)
            return midnight.timestamp(), (midnight + timedelta(days=1)).timestamp()
        moment = datetime.fromtimestamp(found).timestamp()
        return moment, moment
    except (ValueError, TypeError, OverflowError, OSError):
        raise ValueError(
            f"The time {when!r} is not understood. Give today, yesterday, 2026-03-14, "
            "'2026-03-14 18:00', 'yesterday 18:00', or an age such as 12h or '3 days'."
        ) from None


def day(when: TimeLike) -> tuple[float, float]:
    """The span of the day that `when` falls on."""
    return span(date.fromtimestamp(span(when)[0]))


def _parse(text: str) -> date | float:
    if text == "now":
        return time.time()
    if age := _AGO.fullmatch(text):
        return time.time() - float(age[1]) * _SECONDS[age[2][0]]
    word, space, rest = text.partition(" ")
    if word in _DAYS_BACK:
        word = str(date.today() - timedelta(days=_DAYS_BACK[word]))
    text = (word + space + re.sub(r"^\d:", r"0\g<0>", rest)).upper()
    return date.fromisoformat(text) if len(text) <= 10 else datetime.fromisoformat(text)
