"""Start documents: what a run says about itself, and what a user may add."""

import datetime
import functools
import logging
import os
import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
from event_model import DocumentNames, schema_validators

from qw_bluesky.devices.bench import Bench

#: A start document, or a part of one.
Metadata = dict[str, Any]

_PACKAGES = ("qw-bluesky", "bluesky", "ophyd", "databroker", "tiled", "numpy", "scipy")
# Set by the RunEngine, or read back as ours by the archive.
_RESERVED = ("uid", "time", "scan_id", "paper_fidelity", "method", "target", "target_name")
# Release 0.1.0 left these keys to the user, so theirs stands, and ours moves under ``bench``.
_ONCE_FREE = ("calibration_uid", "alignment_uid")
log = logging.getLogger(__name__)


@functools.cache
def _versions() -> dict[str, str]:
    found = {name.replace("-", "_"): version(name) for name in _PACKAGES}
    return found | {"python": platform.python_version()}


def bench_metadata(bench: Bench) -> Metadata:
    return bench.start_metadata() | {"versions": dict(_versions())}


def with_user_metadata(own: Mapping[str, object], md: object) -> Metadata:
    """`own` and the user's `md`, as plain data that can be stored. Few keys may clash."""
    if md is not None and not isinstance(md, Mapping):
        raise ValueError(f"md must be a dict, not {md!r}.")
    theirs = dict(md or {})
    for key in theirs:
        if key in _ONCE_FREE and key in own and isinstance(bench := own.get("bench"), Mapping):
            log.warning("Your metadata has %r, so the run's own is stored under 'bench'.", key)
            own = {**own, "bench": {key: own[key], **bench}}
        elif key != "plan_name" and (key in own or key in _RESERVED):
            raise ValueError(f"The metadata key {key!r} is set by the run itself. Rename yours.")
    merged: Metadata = _plain({**own, **theirs}, "md")
    if theirs:
        start = {"uid": "", "time": 0.0} | {key: merged[key] for key in theirs}
        for error in schema_validators[DocumentNames.start].iter_errors(start):
            key = ".".join(map(str, error.absolute_path))
            raise ValueError(f"Bluesky does not allow this metadata for {key!r}: {error.message}.")
    return merged


def _plain(value: object, where: str, depth: int = 0) -> Any:
    if depth > 32:
        raise ValueError("The metadata is nested more than 32 deep, or contains itself.")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        for key in value:
            if not isinstance(key, str) or not key or "." in key or "/" in key:
                raise ValueError(
                    f"The key {key!r} in {where} cannot be stored. "
                    "Metadata keys are text without '.' or '/'."
                )
        return {
            _plain(key, where): _plain(item, f"{where}[{key!r}]", depth + 1)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_plain(item, where, depth + 1) for item in value]
    if isinstance(value, os.PathLike | datetime.date):
        value = str(value)
    if isinstance(value, str):
        if any(c == "\0" or "\ud800" <= c <= "\udfff" for c in value):
            raise ValueError(f"{where} has a character that cannot be stored: {value!r}.")
    elif not isinstance(value, int | float | None):
        raise ValueError(
            f"{where} is a {type(value).__name__}, which cannot be stored. "
            "Use text, numbers, lists and dicts."
        )
    return value
