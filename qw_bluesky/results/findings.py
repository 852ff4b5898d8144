"""What commissioning found, in plain sentences and as lines for the profile."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from qw_bluesky.analysis.calibration import CheckedFit
from qw_bluesky.analysis.survey.interferometers import phases_of
from qw_bluesky.analysis.wiring import Wiring, places
from qw_bluesky.files import folded
from qw_bluesky.results.kinds import Row
from qw_bluesky.walk.arrays import positions
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.table import Layout

LOST = (
    "Every mount changes the light, but not as the layout says that it should. Check that the "
    "modes are listed in order along the stage, that all reach the detector, and that the light "
    "is steady."
)
MIRRORED = (
    "The detectors are listed from +x to -x. Tables are mirrored to allow for it, so that the "
    "first detector still counts as -x."
)
_NOTABLE_DEG, _NOTABLE_MM, _NOTABLE_RAD = 1.5, 0.1, 0.5
_AWP = ("the AWP's first QWP", "the AWP's HWP", "the AWP's second QWP")

Entry = dict[str, Any]


def delay(found: Row, no_peak: Exception | None) -> str:
    if no_peak:
        return f"The delay was not found, and is left as it was. {no_peak}"
    if not found:
        return "This counter cannot search for the delay, which is left as it was."
    cure = "The counter now takes that out" if found["applied"] else "Take that out with cable"
    return f"The signal arrives {found['delay_ns']} ns after the herald. {cure}."


def centres(listed_mm: Sequence[float], found_mm: Sequence[float]) -> str:
    shift_mm = np.abs(np.sort(found_mm) - np.sort(listed_mm)).max()
    return f"The modes' centres lie within {shift_mm:.2f} mm of where they were looked for."


def phases(model: Model) -> list[str]:
    worst = np.abs(np.angle(np.exp(1j * phases_of(model)))).max(initial=0)
    if worst < _NOTABLE_RAD:
        return []
    hint = " 'qw visibility' says which." if model.layout.is_per_site else ""
    return [
        f"The interferometers' phases are up to {worst:.1f} rad from zero. Trained tables allow "
        f"for that, but a table that is set as given needs the displacers tilted.{hint}"
    ]


def passed_test(checked: CheckedFit) -> str:
    return (
        "The calibration predicted the settings that were kept out of its fit. Expect first shots "
        f"of about {checked.expected:.3f}."
    )


def failed_test(checked: CheckedFit) -> str:
    return (
        "The calibration is not adopted, since no model of the bench fits its counts: each "
        f"probability is off by {checked.fit.unexplained:.3f}, and first shots would reach about "
        f"{max(checked.expected, 0):.2f}."
    )


def unsteady(layout: Layout) -> str:
    if layout.is_per_site:
        return "The wiring is used all the same. Check that the phases and the coupling are steady."
    return (
        "Check that the layout is right, that its mounts and modes are listed in order, and that "
        "the phases and the coupling are steady."
    )


class Findings:
    """Sentences about the mounts with these `names`, in the order that the bench describes."""

    def __init__(self, layout: Layout, names: Sequence[str]) -> None:
        self._layout, self._names = layout, names

    def dead(self, mounts: Sequence[int]) -> list[str]:
        return [
            f"Turning {self._names[mount]} changes nothing: its plate is stuck or missing, or no "
            "light reaches it."
            for mount in mounts
        ]

    def modes(self, are_reversed: bool) -> list[str]:
        return ["The modes are listed in reverse order, from +x to -x."] if are_reversed else []

    def places(self, wiring: Wiring, is_mirrored: bool = False) -> list[str]:
        steps = self._layout.steps
        listed, plates = np.arange(len(self._names)), list(_AWP)
        for row in range(steps if self._layout.is_per_site else 0):
            if is_mirrored:
                listed[len(plates) : len(plates) + row + 1] = len(plates) + np.arange(row, -1, -1)
            xs = positions(row)[:: -1 if is_mirrored else 1]
            plates += [f"the plate of step {row + 1} at x = {x}" for x in xs]
        return [
            f"{self._names[wiring.mounts[n]]} turns {plates[n]}, which is listed as "
            f"{self._names[listed[n]]}."
            for n in np.flatnonzero(wiring.mounts != listed)
        ]

    def directions(self, wiring: Wiring) -> list[str]:
        return [
            f"{self._names[wiring.mounts[n]]} turns backwards."
            for n in np.flatnonzero(wiring.signs < 0)
        ]

    def wiring(self, wiring: Wiring, is_mirrored: bool) -> list[str]:
        said = self.places(wiring, is_mirrored)
        if not said and self._layout.is_per_site:
            said.append("Every mount turns the plate that it is listed for.")
        said += self.directions(wiring)
        far = [
            f"{self._names[wiring.mounts[n]]} at {wiring.zeros_deg[n]:g}"
            for n in np.flatnonzero(abs(wiring.zeros_deg) > _NOTABLE_DEG)
        ]
        if not far:
            return [*said, f"Every zero is right to within {_NOTABLE_DEG:g} degrees."]
        return [*said, f"These plates have their zeros elsewhere, in degrees: {', '.join(far)}."]

    def profile_lines(
        self, start: Row, wiring: Wiring, positions_mm: Sequence[float] | None
    ) -> list[str]:
        """The keys of a profile that are wrong, as they should be."""
        settings, lines = start.get("profile_settings") or {}, []
        if positions_mm is not None:
            spaced = settings.get("mode_spacing_mm", 4) * np.arange(len(positions_mm))
            listed_mm = settings.get("mode_positions_mm") or spaced
            if np.abs(np.subtract(positions_mm, listed_mm)).max() > _NOTABLE_MM:
                lines.append(f"mode_positions_mm: {list(positions_mm)}")
        listed = listed_mounts(start, self._layout)
        names = places(self._layout)
        entries = [
            self._entry(listed.get(names[m], {}), wiring, n) for n, m in enumerate(wiring.mounts)
        ]
        is_wrong = wiring.is_moved | (abs(wiring.zeros_deg) > _NOTABLE_DEG) | (wiring.signs < 0)
        if is_wrong[:3].any():
            lines += ["awp:", *(f"  - {entry}" for entry in entries[:3])]
        if not is_wrong[3:].any():
            return lines
        if not self._layout.is_per_site or settings.get("mounts"):
            named = zip(names[3:], entries[3:], strict=True)
            return [*lines, "mounts:", *(f"  {name}: {entry}" for name, entry in named)]
        is_first = [site == 0 for row in range(self._layout.steps) for site in range(row + 1)]
        rows = zip(is_first, entries[3:], strict=True)
        return [*lines, "plates:", *(f"  {'-' if new else ' '} - {entry}" for new, entry in rows)]

    def _entry(self, listed: Entry, wiring: Wiring, place: int) -> str:
        """A mount's entry with what was found added to it, as one line of YAML."""
        entry, zero, sign = dict(listed), wiring.zeros_deg[place], wiring.signs[place]
        if wiring.is_moved[place] or not listed:
            entry["name"] = self._names[wiring.mounts[place]]
        was = -1 if entry.pop("reversed", False) else 1
        if offset := round(float(entry.pop("zero_offset_deg", 0)) + was * float(zero), 4):
            entry["zero_offset_deg"] = offset
        if was * sign < 0:
            entry["reversed"] = True
        if limits := entry.get("limits_deg"):  # they are angles of the plate
            entry["limits_deg"] = np.sort(sign * (np.array(limits, float) - zero)).round(4).tolist()
        return "{" + ", ".join(f"{key}: {json.dumps(value)}" for key, value in entry.items()) + "}"


def listed_mounts(start: Row, layout: Layout) -> dict[str, Entry]:
    """The profile's entry for each place, from a start document. A bench without one has none."""
    settings = start.get("profile_settings")
    if not settings:
        return {}
    awp, plates = settings["awp"], settings.get("plates")
    entries = list(awp) if isinstance(awp, list) else [awp] * 3
    if isinstance(plates, list):
        entries += [entry for row in plates for entry in row]
    else:
        entries += [plates or settings["mounts"][name] for name in layout.mounts]
    return {
        place: {folded(key): value for key, value in entry.items() if value is not None}
        for place, entry in zip(places(layout), entries, strict=True)
    }
