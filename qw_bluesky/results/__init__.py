"""One typed result for each kind of run, and the registry of kinds."""

from qw_bluesky.results.kinds import Kind, register
from qw_bluesky.results.types import RunResult

__all__ = ["Kind", "RunResult", "register"]
