"""A run's numbers as plain data. Plans return them, and the archive rebuilds the same ones."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from qw_bluesky.walk.arrays import Floats, positions
from qw_bluesky.walk.metrics import classical_fidelity, fidelity, total_variation
from qw_bluesky.walk.table import CoinTable

if TYPE_CHECKING:
    from qw_bluesky.analysis.estimate import Estimate

Row = Mapping[str, Any]


def score(estimate: "Estimate", target: Floats) -> dict[str, Any]:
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
    }


def encode_outcome(outcome: Row) -> dict[str, Any]:
    """The one event of the ``outcome`` stream. Whatever is not a scalar goes in as JSON text."""
    return dict(
        (key, value)
        if type(value) in (bool, int, float, str)
        else (f"{key}_json", json.dumps(value, allow_nan=False))
        for key, value in outcome.items()
    )


def decode_outcome(event: Row) -> dict[str, Any]:
    return {
        key.removesuffix("_json"): json.loads(value) if key.endswith("_json") else value
        for key, value in event.items()
    }


def summarize(start: Row, scans: Sequence[Row], outcome: Row) -> dict[str, Any]:
    """The result of a finished run, from its start document and its two summary streams."""
    one_gate = start.get("motors") == []  # a detector at each mode
    result = {
        "uid": start["uid"],
        "simulated": start["simulated"],
        "method": start.get("method"),
        "scans": len(scans),
        "counting_s": sum(s["count_time_s"] * (1 if one_gate else len(s["counts"])) for s in scans),
    }
    outcome = decode_outcome(outcome)
    if "kind" in outcome:
        return result | (_expand(scans[-1]) if scans else {}) | outcome
    result |= outcome
    if "paper_fidelity" not in start:
        return result | _expand(scans[-1])
    paper = start["paper_fidelity"]
    cases = [{"case": s["label"], "paper_fidelity": paper.get(s["label"])} for s in scans]
    return result | {"cases": [case | _expand(s) for case, s in zip(cases, scans, strict=True)]}


def _expand(scan: Row) -> dict[str, Any]:
    table = CoinTable(scan["plate_angles_deg"])
    same = "polarization target measured errors counts fidelity classical_fidelity total_variation"
    return {key: scan[key] for key in same.split()} | {
        "fidelity_interval": [scan["fidelity_low"], scan["fidelity_high"]],
        "positions": positions(table.steps),
        "coin_ratios": table.ratios,
        "plate_angles_deg": table.angles_deg,
    }
