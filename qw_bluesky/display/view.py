"""What the display needs of a run."""

import re
from typing import Any, Protocol


class RunView(Protocol):
    start: dict[str, Any]
    stop: dict[str, Any] | None
    streams: dict[str, list[dict[str, Any]]]
    result: dict[str, Any]


def printable(text: object) -> str:
    """A user's text without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", str(text))


def headline(start: dict[str, Any]) -> str:
    """Which run this is, and whether it was simulated."""
    details = [start.get(key) for key in ("target_name", "polarization", "method")]
    what = ", ".join(str(detail) for detail in details if detail)
    return printable(
        f"Run {start.get('scan_id', '')}: {start.get('plan_name') or 'a plan'}"
        + (f" ({what})" if what else "")
        + (" [SIMULATED]" if start.get("simulated") else "")
    )
