"""Counts that came from a sheet."""

from qw_bluesky.display.kinds import scan
from qw_bluesky.display.panels import Panels
from qw_bluesky.display.text import distribution_text, grid, position_text, printable
from qw_bluesky.results.kinds import Streams
from qw_bluesky.results.summary import table_of
from qw_bluesky.results.types import ImportedResult


def text(result: ImportedResult) -> str:
    lines = [
        f"Imported from {printable(result['file'])} (SHA-256 {result['sha256'][:12]}).",
        "",
        distribution_text(result),
        *map(printable, result["notes"]),
    ]
    if "next_angles_deg" in result:
        lines += ["", _dials_text(result)]
    return "\n".join(lines)


def _dials_text(result: ImportedResult) -> str:
    table = table_of(result)
    plates = {element.mount: element for element in reversed(table.layout.elements)}
    rows = [
        (
            mount,
            plates[mount].step,
            " ".join(map(position_text, plates[mount].sites)),
            f"{now:7.2f}",
            f"{then:7.2f}",
        )
        for (mount, now), then in zip(
            table.mount_angles_deg.items(), result["next_angles_deg"], strict=True
        )
        if abs(then - now) > 1e-9
    ]
    if not rows:
        return f"Turn no dial: {result['stop_reason']}."
    earlier = ", ".join(map(str, result["earlier_runs"]))
    return (
        f"Turn these dials, in degrees{f' (with what runs {earlier} showed)' if earlier else ''}:\n"
        + grid(["dial", "step", "at x", "from", "to"], rows)
    )


def panels(result: ImportedResult, streams: Streams) -> Panels:
    return {name: draw for name, draw in scan.panels(result, streams).items() if name != "scans"}
