"""What the display needs of a run."""

from typing import Any, Protocol


class RunView(Protocol):
    start: dict[str, Any]
    stop: dict[str, Any] | None
    streams: dict[str, list[dict[str, Any]]]
    result: dict[str, Any]


def headline(start: dict[str, Any]) -> str:
    """Which run this is, and whether it was simulated."""
    details = [start.get(key) for key in ("target_name", "polarization", "method")]
    what = ", ".join(str(detail) for detail in details if detail)
    return (
        f"Run {start.get('scan_id', '')}: {start.get('plan_name') or 'a plan'}"
        + (f" ({what})" if what else "")
        + (" [SIMULATED]" if start.get("simulated") else "")
    )
