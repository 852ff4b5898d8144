"""One piece of a walk's optics, and reading it as a user writes it."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from qw_bluesky.files import between, folded, parse_number, suggestion, whole_number
from qw_bluesky.walk.arrays import positions

_RETARDANCE_DEG = {"hwp": 180.0, "qwp": 90.0}
_KEYS = {
    "hwp": ("angle_deg", "mount"),
    "qwp": ("angle_deg", "mount"),
    "retarder": ("angle_deg", "mount", "retardance_deg"),
    "phase": ("phase_deg",),
    "loss": ("transmission",),
}


class ElementError(ValueError):
    """A mistake in one element of a layout, with its index in the list and what is wrong."""

    def __str__(self) -> str:
        index, problem = self.args
        return f"Element {index + 1} of the layout: {problem.rstrip('.')}."


class Element(NamedTuple):
    """One piece of optics. What its kind does not have is None."""

    step: int
    #: The positions x that it covers, in front of its step's displacer.
    sites: tuple[int, ...]
    kind: str
    mount: str | None = None
    angle_deg: float | None = None
    retardance_deg: float | None = None
    phase_deg: float | None = None
    #: Of the power in H and in V.
    transmission: tuple[float, float] | None = None

    @property
    def is_plate(self) -> bool:
        return self.kind not in ("phase", "loss")

    @property
    def retardance_rad(self) -> float:
        return math.radians(_RETARDANCE_DEG.get(self.kind, self.retardance_deg or 0))


def read_element(content: object, steps: int) -> Element:
    if not isinstance(content, Mapping):
        raise ValueError(f"expected keys such as {{step: 1, kind: hwp, mount: a}}, not {content!r}")
    given = {folded(key): value for key, value in content.items() if value is not None}
    for key in given:
        if key not in Element._fields:
            raise ValueError(f"unknown key {key!r}. {suggestion(key, Element._fields)}")
    if missing := [key for key in ("step", "kind") if key not in given]:
        raise ValueError(f"it needs a {missing[0]}")
    if (kind := folded(given["kind"])) not in _KEYS:
        raise ValueError(f"there is no kind {given['kind']!r}. {suggestion(kind, _KEYS)}")
    step = whole_number("step", _whole(given["step"]), least=1, most=steps)
    if extra := given.keys() - {"step", "sites", "kind", *_KEYS[kind]}:
        raise ValueError(f"the kind {kind} takes no {min(extra)}")
    if "mount" in _KEYS[kind] and ("mount" in given) == ("angle_deg" in given):
        raise ValueError("a plate needs either a fixed angle_deg or the mount that turns it")
    if missing := [key for key in _KEYS[kind] if key not in (*given, "angle_deg", "mount")]:
        raise ValueError(f"the kind {kind} needs its {missing[0]}")
    mount = given.get("mount")
    if not (mount is None or (isinstance(mount, str) and re.fullmatch(r"\w[\w .-]{0,59}", mount))):
        raise ValueError(f"the mount {mount!r} must be a name, such as theta or hwp_1")
    degrees = {key: finite(key, value) for key, value in given.items() if key.endswith("_deg")}
    transmission = _transmission(given["transmission"]) if kind == "loss" else None
    sites = _sites(given.get("sites"), step)
    return Element(step, sites, kind, mount, **degrees, transmission=transmission)


def _sites(given: object, step: int) -> tuple[int, ...]:
    beams = positions(step - 1)
    if given is None:
        return tuple(beams)
    sites = [_whole(site) for site in _listed(given)]
    for site in sites:
        if isinstance(site, bool) or site not in beams:
            span = "x = 0" if step == 1 else f"x = {beams[0]} to {beams[-1]}, in twos"
            raise ValueError(f"step {step} has no site {site!r}. Its sites are {span}")
    if not sites or len(set(sites)) < len(sites):
        raise ValueError("sites must name each beam once. Leave it out for all of them")
    return tuple(x for x in beams if x in sites)


def _transmission(given: object) -> tuple[float, float]:
    shares = [finite("transmission", share) for share in _listed(given)]
    if len(shares) not in (1, 2) or not all(0 <= share <= 1 for share in shares):
        raise ValueError(
            f"transmission is one share from 0 to 1, or two for H and V, not {given!r}"
        )
    return shares[0], shares[-1]


def _listed(given: object) -> list[object]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def finite(name: str, value: object) -> float:
    try:
        value = parse_number(value) if isinstance(value, str) else value
        return between(name, value, above=-math.inf, below=math.inf)
    except ValueError:
        raise ValueError(f"{name} must be a finite number, not {value!r}.") from None


def _whole(value: object) -> object:
    """2.0 and "2" as 2, as some programs save them."""
    if isinstance(value, str | float) and re.fullmatch(r"[-+]?\d{1,9}(\.0*)?", str(value).strip()):
        return int(float(value))
    return value
