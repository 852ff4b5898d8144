"""What the headings and titles of a sheet of counts mean."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from qw_bluesky.files.checks import parse_cell

# The first that fits is taken. Counts that are only "singles" belong to a detector A or B.
_ROLES = {
    "": r".*\b(err\w*|std|stdev|sd|sigma|unc\w*|sqrt|mean|average|avg|net|corrected|norm\w*|dark"
    r"|background|target|expected|theory|ratio|fraction|eff\w*|delay|dead|triples|split|pair rate"
    r"|start\w*|end|date|stamp|clock|elapsed|event time|bench time)\b.*",
    "window_ns": r".*(window|fenster).*|tau|(coinc\w*|resolving) time",
    "seconds": r".*\b(sec\w*|duration|dauer|messzeit|integration|exposure|dwell)\b.*"
    r"|(counter )?(count\w*|gate|meas\w*|acq\w*|int|live|collection) ?time|gate|dt",
    "time": r"t|time|zeit",
    "accidentals": r"acc\b.*|.*accidental.*",
    "coincidences": r".*[ck]oin[cz].*|cc|n ?c|[nc]? ?a ?b|[nc] ?12|ch ?\d ch ?\d|pairs",
    "heralds": r".*(herald|idler|trigger).*|n ?[hig]",
    "signal": r".*signal.*|singles?|n ?s",
    "singles": r"(singles?|det\w*|ch\w*|apd|n|s) ?[ab0-4]( singles| counts?)?|[ab]( singles)?",
    "counts": r"(raw |total )?(counts?|photons|freq|[nc]|anzahl|rate|cps)( ?\d+)?"
    r"|(pass|run|trial|try) ?\d+",
    "pass": r"(pass|run|trial|rep|repeat|repetition|round|scan|sweep)( no| number)?",
}
_SECONDS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0}
_NANOSECONDS = {"ns": 1.0, "ps": 1e-3, "us": 1e3, "\N{GREEK SMALL LETTER MU}s": 1e3, "s": 1e9}
_RATE = re.compile(
    r"(?<![a-z])((?P<prefix>[km]?)(hz|cps)|(k?counts? ?|1 ?)?(/|per) ?(?P<per>min|ms|s|sec|second)"
    r"|s\^?-1)(?![a-z])|(?<=[a-z])/(s|sec)\b"
)
_NUMBER = r"\d+(?:[.,]\d+)?(?:e-?\d+)?"
# As in "counts in 10 s".
_DURING = re.compile(rf"(?:\bin |\bper |/|\() ?({_NUMBER}) ?({'|'.join(_SECONDS)})\b")
_STATED = re.compile(rf"([a-z][a-z _()\[\]]{{0,40}}+)[:=, ]*+({_NUMBER})(?![:\d]) ?([^\W\d]*+)")


class Heading(NamedTuple):
    """A column's meaning."""

    #: A key of `_ROLES`, or "" if the column is of no use.
    role: str
    #: To seconds, nanoseconds, counts or counts a second.
    scale: float = 1.0
    is_rate: bool = False
    #: The count time, if the heading states one.
    seconds: float | None = None


def heading(name: str) -> Heading:
    """The meaning of a column's name with its unit, such as ``coincidences (1/s)``."""
    text = _tidy(name)
    during, rate = _DURING.search(text), _RATE.search(text)
    bare = _RATE.sub(" ", _DURING.sub(" ", text))
    words = re.findall(r"[^\W_]+", re.sub(r"[(\[](?!herald|idler|trigger|[ab12]\b).*", "", bare))
    units = re.findall(r"[^\W\d]+", text)[1:]
    if len(words) > 1 and words[-1] in ("s", "ms", "min", "ns", "ps") and words != ["n", "s"]:
        words.pop()
    says_rate = "rate" in words
    core = " ".join(word for word in words if word != "rate")
    if not core and (rate or says_rate):
        core = "rate"
    role = next((role for role, names in _ROLES.items() if re.fullmatch(names, core)), "")
    if role in ("seconds", "time", "window_ns"):
        scales = _NANOSECONDS if role == "window_ns" else _SECONDS
        return Heading(role, next((scales[unit] for unit in units if unit in scales), 1.0))
    seconds = parse_cell(during[1]) * _SECONDS[during[2]] if during else None
    if rate is None:
        return Heading(role, 1.0, says_rate, seconds)
    prefix = {"k": 1e3, "m": 1e6}.get(rate["prefix"] or rate[0][0], 1.0)
    return Heading(role, prefix / _SECONDS.get(rate["per"], 1.0), True, seconds)


def stated(title: str) -> Iterator[tuple[str, float]]:
    """The ``seconds`` and ``window_ns`` that a title gives, as in ``Window: 3 ns``."""
    for name, number, unit in _STATED.findall(_tidy(title)[:500]):
        found = heading(f"{name.strip()} ({unit})")
        has_unit = unit in _SECONDS or re.search(r"\b(m?s|min)\b", name)
        if found.role in ("window_ns", "seconds") or (found.role == "time" and has_unit):
            role = "seconds" if found.role == "time" else found.role
            yield role, parse_cell(number) * found.scale


def _tidy(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    return " ".join(plain.lower().replace("_", " ").split())
