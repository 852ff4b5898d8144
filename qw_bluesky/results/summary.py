"""From a run's documents to its result. A plan and the archive both use it, so they agree."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from qw_bluesky.analysis.repeatability import Repeatability
from qw_bluesky.results.kinds import Row, Streams
from qw_bluesky.results.types import Measurement
from qw_bluesky.walk.arrays import Floats, positions
from qw_bluesky.walk.metrics import classical_fidelity, fidelity, total_variation
from qw_bluesky.walk.propagation import transmission
from qw_bluesky.walk.table import CoinTable, Layout, from_spec

if TYPE_CHECKING:
    from qw_bluesky.analysis.estimate import Estimate


def score(estimate: "Estimate", target: Floats) -> dict[str, object]:
    """The measured part of one event in the ``scans`` stream."""
    measured = estimate.probabilities
    low, high = estimate.fidelity_interval(target)
    value = fidelity(measured, target)
    return {
        "target": target.tolist(),
        "measured": measured.tolist(),
        "errors": estimate.errors.tolist(),
        "counts": [round(count) for count in estimate.counts],
        "count_time_s": estimate.count_time_s,
        "fidelity": value,
        "fidelity_low": min(low, value),
        "fidelity_high": max(high, value),
        "classical_fidelity": classical_fidelity(measured, target),
        "total_variation": total_variation(measured, target),
        "passes": estimate.passes,
        "allows_for_scatter": estimate.repeatability is not None,
        **(estimate.repeatability or Repeatability())._asdict(),
    }


def encode_outcome(outcome: Mapping[str, object]) -> dict[str, object]:
    """The one event of the ``outcome`` stream. Whatever is not a scalar goes in as JSON text."""
    event: dict[str, object] = {}
    for key, value in outcome.items():
        plain = value.tolist() if hasattr(value, "tolist") else value
        if type(plain) in (bool, int, float, str):
            event[key] = plain
        else:
            event[f"{key}_json"] = json.dumps(plain, default=lambda part: part.tolist())
    return event


def result_of(start: Row, streams: Streams) -> dict[str, Any]:
    """What a run's plan returned. It is empty until one of our plans has finished."""
    outcome = streams["outcome"][0] if streams.get("outcome") else {}
    if "bench_s" in outcome and (streams.get("scans") or "kind" in outcome):
        return result_so_far(start, streams)
    return {}


def result_so_far(start: Row, streams: Streams) -> dict[str, Any]:
    """As much of the result as the streams hold."""
    scans = streams.get("scans", [])
    is_array = start.get("motors") == []
    gates = [1 if is_array else len(scan["counts"]) for scan in scans]
    result = {
        "uid": start["uid"],
        "simulated": start.get("simulated", False),
        "method": start.get("method"),
        "scans": len(scans),
        "counting_s": sum(n * scan["count_time_s"] for n, scan in zip(gates, scans, strict=True)),
    }
    if "paper_fidelity" in start:
        result["cases"] = _cases(scans, start["paper_fidelity"])
    elif scans:
        result |= _measurement(scans[-1], layout_of(start, len(scans[-1]["counts"]) - 1))
    for event in streams.get("outcome", [])[:1]:
        for key, value in event.items():
            is_json = key.endswith("_json")
            result[key.removesuffix("_json")] = json.loads(value) if is_json else value
    return result


def _cases(scans: Sequence[Row], paper: Mapping[str, float]) -> list[Row]:
    return [
        {
            "case": scan["label"],
            "paper_fidelity": paper.get(scan["label"]),
            **_measurement(scan, None),
        }
        for scan in scans
    ]


def layout_of(start: Row, steps: int) -> Layout:
    """A run's layout. Releases up to 0.2.0 knew only the paper's, and did not store it."""
    for key in ("bench", "profile_settings"):  # a stock plan's user may have replaced the first
        if isinstance(start.get(key), dict) and "plate_step_deg" in start[key]:
            return from_spec(start[key].get("layout", "per_site"), steps)
    return Layout.per_site(steps)


def table_of(result: Row) -> CoinTable:
    """The table of a result that has a measurement."""
    rows = result["plate_angles_deg"]
    layout = from_spec(result.get("layout", "per_site"), len(rows))
    return CoinTable([angle for row in rows for angle in row], layout)


def _covered(scan: Row) -> str:
    """What a scan's errors and interval allow for. Up to release 0.2.0 that was shot noise."""
    if not scan.get("allows_for_scatter"):
        return "shot noise only"
    if scan["passes"] > 1:
        return "shot noise and the scatter between passes"
    return "shot noise and the bench's last measured repeatability"


def _measurement(scan: Row, layout: Layout | None) -> Measurement:
    # Imported counts may come without their table.
    lacks_table = layout is not None and layout.mount_count and "plate_angles_deg" not in scan
    stand_in = [0.0] * layout.mount_count if layout else []
    table = CoinTable(scan.get("plate_angles_deg", stand_in), layout)
    measurement = Measurement(
        polarization=scan["polarization"],
        target=scan["target"],
        measured=scan["measured"],
        errors=scan["errors"],
        counts=scan["counts"],
        fidelity=scan["fidelity"],
        classical_fidelity=scan["classical_fidelity"],
        total_variation=scan["total_variation"],
        fidelity_interval=[scan["fidelity_low"], scan["fidelity_high"]],
        positions=positions(table.steps),
        coin_ratios=table.ratios,
        plate_angles_deg=table.angles_deg,
        transmission=transmission(table, scan["polarization"]),
        passes=scan.get("passes", 1),
        interval_covers=_covered(scan),
    )
    if lacks_table:
        measurement["coin_ratios"], measurement["plate_angles_deg"] = [], []
    if not table.layout.is_per_site:
        measurement["layout"] = table.layout.spec
        measurement["mount_angles_deg"] = table.mount_angles_deg
        measurement["awp_deg"] = scan["readback_deg"][:3]
    return measurement
